"""The names in the first release's pickles. tests/compatibility loads some that the release itself has made."""

import pytest

from accesscontrol.engine import sql
from accesscontrol.internals import Column
from tests.app.models import Doc

#: IsSet(Doc.owner), under the release's module name.
PLAN = b"caccesscontrol.engine.plan\nIsSet\n(cdjango.db.models.fields\n_load_field\n(Vapp\nVDoc\nVowner\ntRtR."


def restored(kind, state):
    made = kind.__new__(kind)
    made.__setstate__(state)
    return made


def test_a_condition_under_its_old_names_filters(w):
    Doc.objects.filter(pk=w.a2.pk).update(owner=w.bob)
    state = {"parcel": restored(sql._Parcel, PLAN), "fields": [Doc.owner.field], "columns": [Column("owner_id")]}
    assert list(Doc.objects.filter(sql._Holds(restored(sql._Planned, state), True))) == [w.a2]


def test_no_other_name_is_found():
    with pytest.raises(AttributeError, match="_Other"):
        sql._Other  # noqa: B018 - the lookup is the test
