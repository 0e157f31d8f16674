"""What a principal may see of rows that are already loaded, and of the rows they lead to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from django.db.models import ForeignKey, ForeignObjectRel, Manager, Model, Prefetch, QuerySet, prefetch_related_objects

from accesscontrol import internals
from accesscontrol.batching import chunks
from accesscontrol.enforcement.relations import attributes, back_field, has_policy, is_many, relation_at, to_one
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.engine import Plan
from accesscontrol.engine.plan.nodes import TRUE
from accesscontrol.engine.sql import expression
from accesscontrol.exceptions import ConfigurationError

_LOADED = "_accesscontrol_members"


def viewable(access: Access, queryset: Any, field: str | None = None) -> Any:
    """The rows that may be shown or chosen. A model with no policy is left as it is."""
    return access.filter("view", queryset, field) if has_policy(queryset.model) else queryset.all()


class Visibility:
    """Answers for one moment. `learn` and `follow` work in batches, so that `sees` needs no query of its own."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self.engine = engine_of(access)
        self._gates: dict[tuple[type[Model], str | None], Plan | None] = {}
        # The rows are kept too, so that their ids stay theirs.
        self._verdicts: dict[tuple[int, str | None], tuple[Model, bool]] = {}
        self._members: dict[tuple[int, str], tuple[Model, list[Model]]] = {}

    def view_plan(self, model: type[Model], field: str | None = None) -> Plan | None:
        """What it takes to see a row; or, given the row, its field. None if nothing."""
        if (model, field) not in self._gates:
            plan = None
            if has_policy(model):
                plan = (
                    self.engine.plan(model, "view") if field is None else self.engine.field_plan(model, "view", field)
                )
            self._gates[model, field] = None if plan is None or plan.node is TRUE else plan
        return self._gates[model, field]

    def assume_visible(self, rows: Iterable[Any]) -> None:
        """Take these rows as visible: the list that they came from was filtered."""
        self._verdicts.update({(id(row), None): (row, True) for row in rows})

    def check_in_bulk(self, rows: Iterable[Model], fields: Sequence[str | None] = (None,)) -> None:
        asked = [
            (row, field, plan)
            for row in rows
            for field in fields
            if (id(row), field) not in self._verdicts and (plan := self.view_plan(type(row), field)) is not None
        ]
        for (row, field, _), verdict in zip(asked, self.engine.judge((p, r) for r, _, p in asked), strict=True):
            self._verdicts[id(row), field] = row, verdict

    def _holds(self, row: Model, field: str | None) -> bool:
        if self.view_plan(type(row), field) is None:
            return True
        if (id(row), field) not in self._verdicts:
            self.check_in_bulk([row], [field])
        return self._verdicts[id(row), field][1]

    def can_view(self, row: Model, field: str | None = None) -> bool:
        """Whether the row may be shown, with that field."""
        row = internals.unwrap(row)
        return self._holds(row, None) and self._holds(row, field)

    def can_view_attribute(self, row: Model, attribute: str) -> bool:
        """Whether an attribute may be shown, of a row that is being shown."""
        field = self.hideable_field(row.__class__, attribute)
        return field is None or self.can_view(row, field)

    def can_view_path(self, row: Any, path: Sequence[str]) -> bool:
        """The same for a chain of attributes, and the rows that it passes through."""
        for position, attribute in enumerate(path):
            if isinstance(row, Model) and (
                (position and not self.can_view(row)) or not self.can_view_attribute(row, attribute)
            ):
                return False
            if position + 1 < len(path):
                row = getattr(row, attribute, None)
        return True

    def hideable_field(self, model: type[Model], attribute: str) -> str | None:
        """The name of the field behind the attribute, if some row could hide it."""
        field = attributes(model).get(attribute)
        if field is None or isinstance(field, ForeignObjectRel) or self.view_plan(model, field.name) is None:
            return None
        return str(field.name)

    def only_visible(self, rows: Iterable[Any], field: str | None = None) -> list[Any]:
        """Without the hidden rows. What is not a row stays."""
        found = [internals.unwrap(row) for row in rows]
        self.check_in_bulk([row for row in found if isinstance(row, Model)], [None, field] if field else [None])
        return [row for row in found if not isinstance(row, Model) or self.can_view(row, field)]

    def visible_members(self, row: Model, attribute: str) -> list[Model]:
        """The visible members of a to-many relation."""
        if (id(row), attribute) not in self._members:
            self.prefetch([row], attribute)
        return self._members.get((id(row), attribute), (row, []))[1]

    def prefetch(self, rows: Iterable[Any], attribute: str, load: bool = True) -> list[Model]:
        """Learn whether the rows show the attribute; with `load`, return the visible rows that it leads to."""
        by_model = defaultdict(list)
        for row in map(internals.unwrap, rows):
            if isinstance(row, Model):
                by_model[type(row)].append(row)
        reached: list[Model] = []
        for model, alike in by_model.items():
            if field := self.hideable_field(model, attribute):
                self.check_in_bulk(alike, [None, field])
                alike = [row for row in alike if self.can_view(row, field)]
            if load and alike:
                reached += self._load(alike, attribute, relation_at(model, attribute))
        return reached

    def _load(self, rows: list[Model], attribute: str, relation: Any) -> list[Model]:
        if relation is None:
            # What Prefetch(to_attr=...) left behind. Properties are judged as they are read.
            held = [vars(row).get(attribute) for row in rows]
            found = [item for value in held for item in (value if isinstance(value, list) else [value])]
            return self.only_visible(item for item in found if isinstance(item, Model))
        if not is_many(relation):
            _fetch_one(rows, attribute, relation)
            return self.only_visible(filter(None, (to_one(row, attribute) for row in rows)), back_field(relation))
        rows = list({id(row): row for row in rows if row.pk is not None}.values())
        new = [row for row in rows if (id(row), attribute) not in self._members]
        lists = self._fetch_members(new, attribute, relation.related_model) if new else []
        self.only_visible((member for members in lists for member in members), back_field(relation))
        for row, members in zip(new, lists, strict=True):
            self._members[id(row), attribute] = row, self.only_visible(members, back_field(relation))
        return [member for row in rows for member in self._members[id(row), attribute][1]]

    def _fetch_members(self, rows: list[Model], attribute: str, model: type[Model]) -> list[list[Model]]:
        if internals.is_evaluated(getattr(rows[0], attribute).all()):
            return [list(getattr(row, attribute).all()) for row in rows]
        candidates = model._default_manager.all()
        if has_policy(model):
            candidates = self.access.prefilter("view", candidates)
        prefetch_related_objects(rows, Prefetch(attribute, candidates, to_attr=_LOADED))
        return [vars(row).pop(_LOADED) for row in rows]

    def without_hidden(self, value: Any, field: str | None = None) -> Any:
        """Any value, with its hidden rows taken out: a hidden row becomes None."""
        if isinstance(value, Model):
            return internals.unwrap(value) if self.can_view(value, field) else None
        if isinstance(value, Manager | QuerySet):
            return filter_allowed(self.access, value, "view", field) if has_policy(value.model) else value
        if isinstance(value, list | tuple | set | frozenset) and any(isinstance(item, Model) for item in value):
            return self.only_visible(value, field)
        return value


def filter_allowed(access: Access, rows: Any, action: str, field: str | None = None) -> Any:
    """The allowed ones of any rows: a queryset where it can still be filtered, else a list."""
    if isinstance(rows, Manager):
        rows = rows.all()
    if isinstance(rows, QuerySet):
        if not rows.query.is_sliced and not rows.query.combinator:
            return access.filter(action, rows, field) if has_policy(rows.model) else rows
        if has_policy(rows.model) and not internals.yields_rows(rows):
            node = engine_of(access).plan(rows.model, action, field).node
            if node is TRUE or rows.query.is_empty() or expression.is_filtered(rows, node):
                return rows
            raise ConfigurationError(f"Sliced or combined values() of {rows.model._meta.label} cannot be guarded.")
    engine, found = engine_of(access), [internals.unwrap(row) for row in rows]
    with_policy = [row for row in found if has_policy(type(row))]
    verdicts = engine.judge((engine.plan(type(row), action, field), row) for row in with_policy)
    denied = {id(row) for row, allowed in zip(with_policy, verdicts, strict=True) if not allowed}
    return [row for row in found if id(row) not in denied]


def _fetch_one(rows: list[Model], attribute: str, relation: Any) -> None:
    if not isinstance(relation, ForeignKey):
        prefetch_related_objects(rows, attribute)
        return
    # Django's own prefetch spells these keys as a chain of ORs, which SQLite refuses at 1,000.
    lacking = [row for row in rows if not relation.is_cached(row) and getattr(row, relation.attname) is not None]
    stored, name = (
        relation.related_model._base_manager.db_manager(hints={"instance": rows[0]}),
        relation.target_field.attname,
    )
    keys = list({getattr(row, relation.attname) for row in lacking})
    found = {getattr(other, name): other for batch in chunks(keys) for other in stored.filter(**{f"{name}__in": batch})}
    for row in lacking:
        if (other := found.get(getattr(row, relation.attname))) is not None:
            relation.set_cached_value(row, other)
