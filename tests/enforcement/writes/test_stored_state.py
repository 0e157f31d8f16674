"""What can be told only once a write is stored, such as a generated column or a link, is checked then."""

import pytest
from django.db import connection

from accesscontrol import ALWAYS, AccessDenied, enforced, grant, where
from tests import factories
from tests.app.models import Doc, Specimen
from tests.enforcement.support import names, refused, stored


def save(row):
    row.save()


def update(row):
    Specimen.objects.update(number=row.number)


def bulk_update(row):
    Specimen.objects.bulk_update([row], ["number"])


@pytest.mark.parametrize("write", [save, update, bulk_update])
def test_a_generated_column_must_still_pass_the_rule(w, policy, write):
    policy(Specimen, rules={"view": ALWAYS, "change": where(double__lt=10)})
    row = Specimen.objects.create(number=1)
    with enforced(w.alice):
        row.number = 4
        write(row)
        row.number = 5
        with pytest.raises(AccessDenied):
            write(row)
    assert stored(row, "number") == 4


@pytest.mark.parametrize("action", ["add", "change"])
def test_a_link_cannot_leave_its_row_where_the_rule_forbids(e, policy, action):
    policy(Doc, rules={"view": ALWAYS, action: ~where(tags__name="locked")})
    free, locked = factories.TagFactory(name="free"), factories.TagFactory(name="locked")
    grant(e.alice, "view", on=[free, locked])
    with enforced(e.alice):
        doc = Doc.objects.create(name="new", project=e.pA) if action == "add" else e.a1
        doc.tags.add(free)
        with refused():
            doc.tags.add(locked)
    assert "free" in names(doc.tags.all())


@pytest.mark.parametrize("ignore_conflicts", [False, True])
def test_new_rows_whose_keys_the_database_does_not_return(e, policy, monkeypatch, ignore_conflicts):
    monkeypatch.setattr(type(connection.features), "can_return_rows_from_bulk_insert", False)
    policy(Doc, rules={"add": where(tags__name="open") | where(name="plain")})
    with enforced(e.alice):
        with refused():
            Doc.objects.bulk_create([Doc(name="other", project=e.pA)], ignore_conflicts=ignore_conflicts)
        Doc.objects.bulk_create([Doc(name="plain", project=e.pA)], ignore_conflicts=ignore_conflicts)
    assert Doc.objects.filter(name="plain").exists()
