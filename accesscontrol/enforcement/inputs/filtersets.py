"""Keeps a django-filter FilterSet from giving away hidden rows or values."""

from __future__ import annotations

from typing import Any

from django_filters import AllValuesFilter, AllValuesMultipleFilter

from accesscontrol import bypass
from accesscontrol.enforcement.inputs.forms import scope_choices
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.wrapping import wrap
from accesscontrol.engine.access import Access


@bypass.unreported
def guard_filterset(filterset: Any, access: Access) -> Any:
    """Limit its choices to what the principal may view, and make its filters and ordering ignore what is hidden.

    The filterset is changed in place, and returned.
    """
    query_guard = QueryGuard(access)
    for name, field in filterset.form.fields.items():
        declared = filterset.filters.get(name)
        scope_choices(field, access)
        if isinstance(declared, AllValuesFilter | AllValuesMultipleFilter):
            field.choices = [
                (value, value) for value in query_guard.visible_values(filterset.queryset, str(declared.field_name))
            ]
    wrap(
        filterset,
        "filter_queryset",
        lambda original, queryset: query_guard.mask_ordering(query_guard.run_filters(queryset, original)),
    )
    return filterset
