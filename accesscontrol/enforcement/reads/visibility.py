"""Checks which loaded rows, which of their fields and which of their related rows a principal may view."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import ForeignKey, ForeignObjectRel, Manager, Model, Prefetch, QuerySet, prefetch_related_objects

from accesscontrol import bypass, internals
from accesscontrol.batching import chunks
from accesscontrol.enforcement import scope
from accesscontrol.enforcement.model_fields import (
    attributes,
    back_field,
    has_policy,
    is_many,
    relation_at,
    takes_queryset,
    to_one,
)
from accesscontrol.enforcement.reads import hidden_relations
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.engine import Plan
from accesscontrol.engine.plan.nodes import TRUE
from accesscontrol.engine.sql import expression
from accesscontrol.exceptions import ConfigurationError

_PREFETCH_ATTRIBUTE = "_accesscontrol_members"


def viewable(access: Access, queryset: Any, field: str | None = None) -> Any:
    """Filter a queryset to the rows that may be viewed, with `field` if given. Without a policy, all rows stay."""
    return access.filter("view", queryset, field) if has_policy(queryset.model) else queryset.all()


class HiddenField(ObjectDoesNotExist):
    """The attribute that was read is hidden. For this base class, Django's admin shows its empty value."""


class HiddenRow(ObjectDoesNotExist):
    """The attribute that was read leads to a hidden row."""


class Visibility:
    """Answers whether a principal may view loaded rows and their fields, and remembers each answer.

    Make a new one after a write. `check_in_bulk` and `prefetch` answer for many rows at once, so that `can_view` then
    needs no query of its own.
    """

    def __init__(self, access: Access) -> None:
        self.access = access
        self.engine = engine_of(access)
        self._view_plans: dict[tuple[type[Model], str | None], Plan | None] = {}
        # By `id(row)`. The rows are kept too, so that Python cannot reuse their ids.
        self._verdicts: dict[tuple[int, str | None], tuple[Model, bool]] = {}
        self._members: dict[tuple[int, str], tuple[Model, list[Model]]] = {}

    @property
    def is_enforced(self) -> bool:
        """Whether a query that runs now is limited to what this very principal may view."""
        return scope.hides() and engine_of(scope.principal_access()) is self.engine

    def view_plan(self, model: type[Model], field: str | None = None) -> Plan | None:
        """The plan for viewing a row or, given a `field`, what that needs beyond its row. None if it always holds."""
        if (model, field) not in self._view_plans:
            plan = None
            if has_policy(model):
                plan = (
                    self.engine.plan(model, "view") if field is None else self.engine.field_plan(model, "view", field)
                )
            self._view_plans[model, field] = None if plan is None or plan.node is TRUE else plan
        return self._view_plans[model, field]

    def assume_visible(self, rows: Iterable[Any]) -> None:
        """Take these rows as visible without a check, because the list that they came from was filtered."""
        self._verdicts.update({(id(row), None): (row, True) for row in rows})

    def check_in_bulk(self, rows: Iterable[Model], fields: Sequence[str | None] = (None,)) -> None:
        """Check these fields of all these rows at once, and remember the answers. None stands for the row itself."""
        asked = [
            (row, field, plan)
            for row in rows
            for field in fields
            if (id(row), field) not in self._verdicts and (plan := self.view_plan(type(row), field)) is not None
        ]
        for (row, field, _), verdict in zip(asked, self.engine.check_rows((p, r) for r, _, p in asked), strict=True):
            self._verdicts[id(row), field] = row, verdict

    def _plan_allows(self, row: Model, field: str | None) -> bool:
        if self.view_plan(type(row), field) is None:
            return True
        if (id(row), field) not in self._verdicts:
            self.check_in_bulk([row], [field])
        _row, allowed = self._verdicts[id(row), field]
        return allowed

    def can_view(self, row: Model, field: str | None = None) -> bool:
        """Whether the row may be viewed and, if one is given, that field of it too."""
        row = internals.unwrap(row)
        return self._plan_allows(row, None) and self._plan_allows(row, field)

    def can_view_attribute(self, row: Model, attribute: str) -> bool:
        """Whether an attribute may be shown, of a row that is taken to be visible."""
        field = self.hideable_field(row.__class__, attribute)
        return field is None or self.can_view(row, field)

    def check_attribute(self, row: Any, attribute: str) -> None:
        """Raise `HiddenField` if this is a row, and hides the attribute. The attribute is not read."""
        if isinstance(row, Model) and not self.can_view_attribute(row, attribute):
            raise HiddenField

    def read(self, row: Any, attribute: str, get: Callable[[], Any] | None = None) -> Any:
        """One attribute of a visible row, or of any other object. Raises `HiddenField` or `HiddenRow`.

        A to-many relation gives a list of its visible members, unless `get` reads the attribute in a way of its own.
        Any other collection is returned as it is, and still needs `without_hidden`.
        """
        self.check_attribute(row, attribute)
        relation = relation_at(row.__class__, attribute) if isinstance(row, Model) else None
        if get is not None:
            found = get()
        elif relation is None:
            found = getattr(row, attribute)
        elif is_many(relation):
            return self._visible_members(row, attribute)
        else:
            found = bypass.unreported(to_one)(row, attribute)
        if isinstance(found, Model) and not self.can_view(found, back_field(relation)):
            raise HiddenRow
        # Enforcement has kept the row from loading.
        is_unloaded = found is None and isinstance(relation, ForeignKey) and scope.hides()
        if is_unloaded and hidden_relations.is_hidden(row, relation):
            raise HiddenRow
        return found

    @bypass.unreported
    def can_view_path(self, row: Any, path: Sequence[str]) -> bool:
        """Whether a chain of attributes from a visible row may be shown, with the rows that it passes through."""
        try:
            for attribute in path[:-1]:
                row = self.read(row, attribute, partial(getattr, row, attribute, None))
        except (HiddenField, HiddenRow):
            return False
        return not path or not isinstance(row, Model) or self.can_view_attribute(row, path[-1])

    def hideable_field(self, model: type[Model], attribute: str) -> str | None:
        """The name of the field behind the attribute, if some row could hide it."""
        field = attributes(model).get(attribute)
        if field is None or isinstance(field, ForeignObjectRel) or self.view_plan(model, field.name) is None:
            return None
        return str(field.name)

    def only_visible(self, rows: Iterable[Any], field: str | None = None) -> list[Any]:
        """A list of the items without the rows that are hidden, or whose `field` is. What is not a row stays."""
        found = [internals.unwrap(row) for row in rows]
        self.check_in_bulk([row for row in found if isinstance(row, Model)], [None, field] if field else [None])
        return [row for row in found if not isinstance(row, Model) or self.can_view(row, field)]

    def _visible_members(self, row: Model, attribute: str) -> list[Model]:
        if (id(row), attribute) not in self._members:
            self.prefetch([row], attribute)
        return self._members.get((id(row), attribute), (row, []))[1]

    def prefetch(self, rows: Iterable[Any], attribute: str, load: bool = True) -> list[Model]:
        """Check an attribute on all the rows at once. With `load`, fetch and return the visible rows it leads to."""
        by_model = defaultdict(list)
        for row in map(internals.unwrap, rows):
            if isinstance(row, Model):
                by_model[type(row)].append(row)
        reached: list[Model] = []
        for model, same_model in by_model.items():
            if field := self.hideable_field(model, attribute):
                self.check_in_bulk(same_model, [None, field])
                same_model = [row for row in same_model if self.can_view(row, field)]
            if load and same_model:
                reached += self._load(same_model, attribute, relation_at(model, attribute))
        return reached

    @bypass.unreported
    def _load(self, rows: list[Model], attribute: str, relation: Any) -> list[Model]:
        if relation is None:
            # What Prefetch(to_attr=...) left behind. Properties are checked as they are read.
            values = [vars(row).get(attribute) for row in rows]
            found = [item for value in values for item in (value if isinstance(value, list) else [value])]
            return self.only_visible(item for item in found if isinstance(item, Model))
        if not is_many(relation):
            self._note_fetched(_prefetch_to_one(rows, attribute, relation))
            return self.only_visible(filter(None, (to_one(row, attribute) for row in rows)), back_field(relation))
        rows = list({id(row): row for row in rows if row.pk is not None}.values())
        new = [row for row in rows if (id(row), attribute) not in self._members]
        lists = self._fetch_members(new, attribute, relation) if new else []
        self.only_visible((member for members in lists for member in members), back_field(relation))
        for row, members in zip(new, lists, strict=True):
            self._members[id(row), attribute] = row, self.only_visible(members, back_field(relation))
        return [member for row in rows for member in self._members[id(row), attribute][1]]

    def _fetch_members(self, rows: list[Model], attribute: str, relation: Any) -> list[list[Model]]:
        manager, model = getattr(rows[0], attribute), relation.related_model
        if not internals.can_prefetch(manager) or internals.is_evaluated(manager.all()):
            return [list(getattr(row, attribute).all()) for row in rows]
        narrow = has_policy(model) and takes_queryset(relation)
        candidates = self.access.prefilter("view", model._default_manager.all()) if narrow else None
        prefetch_related_objects(rows, Prefetch(attribute, candidates, to_attr=_PREFETCH_ATTRIBUTE))
        lists = [vars(row).pop(_PREFETCH_ATTRIBUTE) for row in rows]
        self._note_fetched(member for members in lists for member in members)
        return lists

    def _note_fetched(self, rows: Iterable[Model]) -> None:
        """Rows that enforcement has just let through need no second check."""
        if self.is_enforced:
            self.assume_visible(rows)

    def without_hidden(self, value: Any, field: str | None = None) -> Any:
        """Any value, with its hidden rows taken out: a hidden row becomes None."""
        if isinstance(value, Model):
            return internals.unwrap(value) if self.can_view(value, field) else None
        if isinstance(value, Manager | QuerySet):
            return filter_allowed(self.access, value, "view", field) if has_policy(value.model) else value
        if isinstance(value, list | tuple | set | frozenset) and any(isinstance(item, Model) for item in value):
            return self.only_visible(value, field)
        return value


class RowBatch:
    """Rows that are rendered together. An attribute is loaded and checked for all of them at once, to save queries."""

    def __init__(self, visibility: Visibility, rows: list[Any]) -> None:
        self.visibility, self.rows = visibility, rows
        self._related: dict[str, RowBatch] = {}

    def prefetch(self, attribute: str, load: bool = True) -> RowBatch:
        """The batch of the visible rows that an attribute leads to. Only the first call does any work."""
        if attribute not in self._related:
            self._related[attribute] = RowBatch(self.visibility, self.visibility.prefetch(self.rows, attribute, load))
        return self._related[attribute]


@bypass.unreported
def filter_allowed(access: Access, rows: Any, action: str, field: str | None = None) -> Any:
    """Keep the rows that allow `action`, of a manager, a queryset or any iterable. Rows without a policy stay.

    Returns a queryset where it can still be filtered, else a list. Raises `ConfigurationError` for sliced or combined
    `values()` that need filtering, since they can be neither filtered nor checked row by row.
    """
    if isinstance(rows, Manager):
        rows = rows.all()
    if isinstance(rows, QuerySet):
        if internals.can_be_filtered(rows):
            return access.filter(action, rows, field) if has_policy(rows.model) else rows
        if has_policy(rows.model) and not internals.yields_rows(rows):
            node = engine_of(access).plan(rows.model, action, field).node
            if node is TRUE or internals.is_none(rows) or expression.is_filtered(rows, node):
                return rows
            raise ConfigurationError(f"Sliced or combined values() of {rows.model._meta.label} cannot be guarded.")
    engine, found = engine_of(access), [internals.unwrap(row) for row in rows]
    with_policy = [row for row in found if has_policy(type(row))]
    verdicts = engine.check_rows((engine.plan(type(row), action, field), row) for row in with_policy)
    denied = {id(row) for row, allowed in zip(with_policy, verdicts, strict=True) if not allowed}
    return [row for row in found if id(row) not in denied]


def _prefetch_to_one(rows: list[Model], attribute: str, relation: Any) -> Iterable[Model]:
    """Load the related rows that are not loaded yet. For a foreign key, return those."""
    if not isinstance(relation, ForeignKey):
        prefetch_related_objects(rows, attribute)
        return ()
    # Django's own prefetch spells these keys as a chain of ORs, which SQLite refuses at 1,000.
    uncached = [
        row for row in rows if not internals.is_loaded(row, relation) and getattr(row, relation.attname) is not None
    ]
    stored = relation.related_model._base_manager.db_manager(hints={"instance": rows[0]})
    name = relation.target_field.attname
    keys = list({getattr(row, relation.attname) for row in uncached})
    found = {getattr(other, name): other for batch in chunks(keys) for other in stored.filter(**{f"{name}__in": batch})}
    for row in uncached:
        if (other := found.get(getattr(row, relation.attname))) is not None or scope.hides():
            internals.cache_relation(row, relation, other)
    return found.values()
