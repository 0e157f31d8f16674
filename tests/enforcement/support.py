from contextlib import contextmanager

import pytest
from django.apps import apps

from accesscontrol import AccessDenied, unrestricted


def names(rows):
    return sorted(row.name for row in rows)


def stored(row, *fields):
    """What the database has, whoever is acting."""
    with unrestricted():
        return type(row)._base_manager.values_list(*fields, flat=len(fields) == 1).get(pk=row.pk)


def everything():
    with unrestricted():
        models = [*apps.get_app_config("app").get_models(True), *apps.get_app_config("auth").get_models(True)]
        wanted = ("doc", "invoice", "line", "labelling", "post", "tag", "note", "user", "doc_tags", "user_groups")
        return [
            list(model._base_manager.order_by("pk").values()) for model in models if model._meta.model_name in wanted
        ]


@contextmanager
def refused():
    """The block raises AccessDenied, stores nothing, and leaves the test's transaction usable."""
    before = everything()
    with pytest.raises(AccessDenied) as raised:
        yield raised
    assert everything() == before
