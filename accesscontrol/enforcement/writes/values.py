"""What every kind of write needs to know about the values that it stores."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property as functools_cached_property
from typing import Any

from django.db.models import Model, QuerySet, Value
from django.db.models.expressions import DatabaseDefault
from django.utils.functional import cached_property

from accesscontrol import bypass
from accesscontrol.batching import chunks
from accesscontrol.enforcement import scope, tables
from accesscontrol.enforcement.reads import hidden_fields, hidden_relations
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine import write_checks
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.nodes import TRUE
from accesscontrol.engine.sql import expression
from accesscontrol.policy.lookups.paths import Field, base_field

#: More keys than this may not fit in a statement as parameters.
_MAX_LISTED = 900


def is_expression(value: Any) -> bool:
    return hasattr(value, "resolve_expression")


@bypass.unenforced
def locked_rows(model: type[Model], using: str, keys: Iterable[Any], by: str = "pk") -> list[Model]:
    """The stored rows with these keys, whoever may see them. They stay as they are until the transaction ends."""
    rows = write_checks.stored_rows(model, using, lock=True)
    return [row for batch in chunks(list(keys)) for row in rows.filter(**{f"{by}__in": batch})]


def only_keys(queryset: QuerySet[Any], keys: Collection[Any]) -> QuerySet[Any]:
    """The queryset's rows that have one of these keys, however many there are."""
    key = queryset.model._meta.pk
    if len(keys) <= _MAX_LISTED or key.column is None:
        return queryset.filter(pk__in=list(keys))
    return queryset.filter(
        expression.condition(nodes.keys(key, map(base_field(key).get_prep_value, keys)), queryset.model)
    )


def hidden_columns(access: Access, stored: Sequence[Model], among: Iterable[Field]) -> list[set[Field]]:
    """For each of the stored rows, all of one model, which of these columns the principal may not view."""
    found: list[set[Field]] = [set() for _ in stored]
    if stored:
        engine, model = engine_of(access), type(stored[0])
        plans = {each: engine.field_plan(model, "view", each.name) for each in among if tables.could_hide(model, each)}
        asked = [(at, field) for at in range(len(stored)) for field, plan in plans.items() if plan.node is not TRUE]
        verdicts = engine.check_rows((plans[field], stored[at]) for at, field in asked)
        for (at, field), visible in zip(asked, verdicts, strict=True):
            if not visible:
                found[at].add(field)
    return found


def set_unseen(row: Model, field: Field) -> bool:
    """Whether the instance's value for the column was set by code that had not seen the stored one."""
    return field.attname in vars(row) and (row._state.adding or field.attname in hidden_fields.blindly_assigned(row))


def hide_blanks(guard: WriteGuard, row: Model, hidden: Iterable[Field]) -> set[Field]:
    """Keep the stored values of the hidden columns for which an instance that was made by hand has None.

    It could not have had those values. Returns the columns.
    """
    by_hand = guard.enforcing and row._state.adding
    blank = {field for field in hidden if by_hand and vars(row).get(field.attname) is None}
    for field in () if guard.trial else blank:
        hidden_fields.hide(row, field.attname)
    return blank


@contextmanager
def expressions_enforced(rows: Iterable[Model]) -> Iterator[None]:
    """Keep the expressions on these instances, such as `F("budget")`, enforced while they are saved unenforced."""
    # Where saves are still checked, the rows are the caller's, though a package may be placing them.
    are_callers = scope.hides() or (scope.is_enforcing() and bypass.still_checks("save"))
    with ExitStack() as stack:
        for row in rows if are_callers else ():
            for field in row._meta.concrete_fields:
                value = vars(row).get(field.attname)
                if is_expression(value) and not isinstance(value, Value | DatabaseDefault):
                    enforced = bypass.CompiledIn(bypass.CHECKED_WRITE, value, base_field(field))
                    stack.enter_context(hidden_fields.standing_in(row, field.attname, enforced))
        yield


@contextmanager
def initial_copies_restored(row: Model, stored: Model | None) -> Iterator[None]:
    """Give the instance, for the block, the copies of hidden values that its constructor would have made.

    A model that keeps `self._old_price = self.price` there has kept None, and its `save()` would see a change.
    """
    names = hidden_fields.hidden_names(row) | hidden_fields.blindly_assigned(row)
    columns = {field.attname for field in row._meta.concrete_fields}
    own, whole = vars(row), vars(stored) if stored is not None and names else {}
    shared = (whole.keys() & own.keys()) - columns
    plain = [name for name in shared if own[name] is None and whole[name] is not None]
    keyed = {name: own[name] for name in shared if isinstance(own[name], dict) and isinstance(whole[name], dict)}
    own.update({name: whole[name] for name in plain})
    for name, kept in keyed.items():
        own[name] = kept | {key: whole[name][key] for key in names & kept.keys() & whole[name].keys()}
    try:
        yield
    finally:
        own.update(dict.fromkeys(plain))
        for name, kept in keyed.items():
            if isinstance(own.get(name), dict):
                own[name].update({key: kept[key] for key in names & kept.keys()})


def hide_results(access: Access, rows: Sequence[Model], given: Sequence[dict[str, Any]]) -> None:
    """Take off the saved instances the hidden values that saving has put there. `given` is what each had before."""
    if not rows:
        return
    user, model = access.principal.user, type(rows[0])
    fields = tables.hideable_columns(model)

    def is_callers_own(row: Model, before: dict[str, Any], field: Field) -> bool:
        name = field.attname
        kept = name in before and not is_expression(before[name]) and vars(row)[name] == before[name]
        return kept and name not in hidden_fields.blindly_assigned(row)

    doubtful = [
        (row, [each for each in fields if each.attname in vars(row) and not is_callers_own(row, before, each)])
        for row, before in zip(rows, given, strict=True)
        # Authentication has loaded the principal's own row whole, and the session needs its password.
        if row.pk is not None and not (isinstance(row, type(user)) and user.pk in (None, row.pk))
    ]
    doubtful = [(row, changed) for row, changed in doubtful if changed]
    hidden = hidden_columns(access, [row for row, _ in doubtful], {each for _, changed in doubtful for each in changed})
    for (row, changed), columns in zip(doubtful, hidden, strict=True):
        for field in columns.intersection(changed):
            hidden_fields.hide(row, field.attname)


def forget_what_model_code_loaded(row: Model, given: Collection[str]) -> None:
    """Drop the related rows and cached properties that the model's own code has left on the instance."""
    hidden_relations.forget_unenforced(row)
    for name in vars(row).keys() - given:
        if isinstance(getattr(type(row), name, None), cached_property | functools_cached_property):
            del vars(row)[name]
