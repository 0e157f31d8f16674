"""Guards a serializer's related fields: only visible rows can be chosen, and hidden ones that are linked stay."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from django.db import DataError
from django.db.models import Manager, Model, Q, QuerySet
from django.utils.translation import gettext as _
from rest_framework import relations
from rest_framework.exceptions import ValidationError
from rest_framework.fields import empty

from accesscontrol import bypass
from accesscontrol.enforcement.inputs.field_permissions import hidden_links, values_to_keep
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.visibility import Visibility, viewable
from accesscontrol.enforcement.wrapping import wrap
from accesscontrol.engine.access import Access
from accesscontrol.rest.field_sources import label_path


def limit_choices(field: Any, access: Access) -> None:
    """Make a related field offer and accept only the rows that the principal may view.

    A hidden row fails in the field's own code, and so with the very error of a missing one.
    """
    label = "__".join(label_path(field))
    # What `get_queryset` is called for: "listing" the choices, "fetching" the chosen row, or "refusing" a hidden one.
    mode = "listing"

    def get_queryset(original: Callable[[], Any]) -> Any:
        rows = original()
        if isinstance(rows, Manager):
            rows = rows.all()
        if isinstance(rows, Iterable) and not isinstance(rows, QuerySet | Mapping):
            visibility = Visibility(access)
            return [
                row for row in visibility.only_visible(list(rows)) if visibility.can_view_path(row, label_path(field))
            ]
        if not isinstance(rows, QuerySet):
            return rows
        if mode == "refusing":
            return rows.none()
        if label:
            rows = rows.filter(QueryGuard(access).rewrite(rows, Q((f"{label}__isnull", False))))
        # One row is about to be fetched and checked, so predicates need not run on the whole table.
        return (
            access.prefilter("view", rows) if mode == "fetching" and has_policy(rows.model) else viewable(access, rows)
        )

    @bypass.unreported
    def to_internal_value(original: Callable[[Any], Any], data: Any) -> Any:
        nonlocal mode
        try:
            mode = "fetching"
            row = original(data)
            if isinstance(row, Model) and not row._state.adding and not Visibility(access).can_view(row):
                mode = "refusing"
                original(data)
                raise ValidationError(_("This choice does not exist."), "does_not_exist")
        except (OverflowError, DataError) as error:
            raise ValidationError(_("This choice does not exist."), "does_not_exist") from error
        finally:
            mode = "listing"
        return row

    wrap(field, "get_queryset", get_queryset)
    wrap(field, "to_internal_value", to_internal_value)


def guard_relation(field: Any, access: Access, owner: Callable[[], Model | None]) -> None:
    """Keep a write to a related field from unlinking the hidden rows that it links to now.

    `owner` returns the stored row whose relation the field writes, or None.
    """

    def hidden() -> list[Model]:
        row, label = owner(), label_path(field)
        return [] if row is None else hidden_links(access, row, field.source_attrs[-1], label[0] if label else None)

    def keep_one(original: Callable[[Any], Any], data: Any = empty) -> Any:
        row, kept = owner(), [] if data is empty and field.root.partial else hidden()
        if row is None or not kept:
            return original(data)
        is_absent = data is empty or data is None
        if is_absent or str(data) in ("", str(field.to_representation(kept[0]))):
            return next(iter(values_to_keep(row, field.source_attrs[-1], kept)), None)
        return original(data)

    def offer_kept(original: Callable[..., Any], cutoff: int | None = None) -> Any:
        """Add a "(hidden)" choice, or a form would post its first choice in place of the hidden row."""
        choices = original(cutoff)
        if kept := hidden():
            return {
                field.to_representation(kept[0]) if field.use_pk_only_optimization() else "": _("(hidden)"),
                **choices,
            }
        return choices

    def keep_many(original: Callable[[Any], Any], data: Any) -> Any:
        row, kept = owner(), hidden()
        if row is None or not kept or not isinstance(data, list):
            return original(data)
        linked = bypass.unreported(list)(getattr(row, field.source_attrs[-1]).all())
        whole = {str(field.child_relation.to_representation(each)) for each in (*linked, *kept)}
        # Only the whole set counts as unchanged, or a caller could test hidden ids one at a time.
        if {str(item) for item in data} == whole:
            return linked
        return [*(original(data) if data else []), *values_to_keep(row, field.source_attrs[-1], kept)]

    if isinstance(field, relations.ManyRelatedField):
        wrap(field, "to_internal_value", keep_many)
    elif isinstance(field, relations.RelatedField):
        wrap(field, "run_validation", keep_one)
        wrap(field, "get_choices", offer_kept)
