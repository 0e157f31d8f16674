"""Model validation of an instance that has hidden values."""

import pytest
from django.core.exceptions import ValidationError
from django.db.models import CheckConstraint, Q

from accesscontrol import enforced
from tests.app.models import Doc


def test_a_check_constraint_does_not_take_a_hidden_value_for_null(e):
    constraint = CheckConstraint(condition=Q(secret__isnull=False) & Q(pages=1), name="filled_in")
    with enforced(e.alice):
        seen, unseen = Doc.objects.order_by("name")
        constraint.validate(Doc, unseen)
        seen.pages = 2
        with pytest.raises(ValidationError):
            constraint.validate(Doc, seen)
