"""A callback runs as the code that registered it did, wherever the transaction ends."""

from django.db import transaction
from django.db.models.signals import post_save

from accesscontrol import enforced, unrestricted
from tests.app.models import Doc, Note


def test_a_callback_keeps_its_enforcement_or_its_exemption(e, django_capture_on_commit_callbacks):
    counts = []

    def register(**kwargs):
        transaction.on_commit(lambda: counts.append(Doc.objects.count()))

    with django_capture_on_commit_callbacks() as callbacks, enforced(e.alice):
        register()
        with unrestricted():
            register()
        post_save.connect(register, Note)
        Note.objects.create(name="note", doc=e.a1)
        post_save.disconnect(register, Note)
    for callback in callbacks:
        callback()
        with enforced(e.bob):
            callback()
    assert counts == [2, 2, 3, 3, 3, 3]
