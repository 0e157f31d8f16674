"""Says who would gain or lose access once the policies answer in django-guardian's place, why, and how to avoid it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from typing import Any

from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group, Permission
from django.db import router

from accesscontrol.batching import BATCH
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.statement import link_field
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.plan.from_holdings import codenames
from accesscontrol.engine.plan.nodes import TRUE, Node
from accesscontrol.engine.who import engines_of_users
from accesscontrol.models.row_keys import all_from_stored, to_stored
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import Granted, leaves

EXAMPLES = 3

#: "user_id" or "group_id", and the key.
Holder = tuple[str, Any]
Question = tuple[BoundPolicy, str]

_OUTSIDE = "who are not members of its realm or tenant. Make them members, or take the wall off the policy."
_REQUIRED = 'who lack the Django permission that is required too. Give it, or set django_permissions = "ignore".'


def name_of(permission: Permission) -> str:
    """The name that `has_perm` takes."""
    return f"{permission.content_type.app_label}.{permission.codename}"


def reads_grants(policy: BoundPolicy, action: str) -> bool:
    """Whether the action's rule asks for a grant of that action on the row itself."""
    rule = policy.declared.rules.get("list") if action == "list" else policy.rule(action)
    found = () if rule is None else leaves(rule, negated=False)
    return any(isinstance(leaf, Granted) and leaf.on is None and leaf.action in (None, action) for leaf in found)


class Forecast:
    """Is told of each object permission that guardian honours, and then gives the `lines` of the report."""

    def __init__(self) -> None:
        #: By permission: how many rows each holder has it on, and the action that it becomes, if any.
        self._held: dict[Permission, Counter[Holder]] = defaultdict(Counter)
        self._becomes: dict[Permission, Question] = {}
        #: The rows of each holder, where a grant may not be enough.
        self._rows: dict[Question, dict[Holder, set[Any]]] = defaultdict(lambda: defaultdict(set))

    def add(self, permission: Permission, question: Question | None, held: Iterable[tuple[Holder, Any]]) -> None:
        """Note each holder with the stored key of their row. Without `question`, the permission is not imported."""
        for holder, key in held:
            self._held[permission][holder] += 1
            if question is not None:
                self._becomes[permission] = question
                if question[0].is_walled or question[0].django_permissions == "require":
                    self._rows[question][holder].add(key)

    def lines(self) -> list[str]:
        """One line for each permission and cause, so the length does not depend on the number of users or rows."""
        parts = (self._model_permissions, self._superusers, self._visitors, self._closed_rows, self._names)
        return [line for part in parts for line in sorted(part())]

    @cached_property
    def _active(self) -> dict[Any, tuple[str, bool]]:
        """The name of each active user, and whether they are a superuser."""
        return {
            user.pk: (str(user.get_username()), bool(getattr(user, "is_superuser", False)))
            for user in _table(get_user_model()).iterator(chunk_size=BATCH)
            if user.is_active
        }

    @cached_property
    def _anonymous(self) -> Any:
        name = getattr(settings, "ANONYMOUS_USER_NAME", "AnonymousUser")
        return next((pk for pk, (username, _) in self._active.items() if username == name), None)

    @cached_property
    def _members(self) -> dict[Any, set[Any]]:
        return _linked(get_user_model(), Group)

    @cached_property
    def _django_holders(self) -> dict[Permission, set[Any]]:
        """The users who hold each of Django's permissions on a whole model, themselves or through a group."""
        found = _linked(get_user_model(), Permission)
        for pk, groups in _linked(Group, Permission).items():
            found[pk].update(*(self._members[group] for group in groups))
        return {each: found[each.pk] for each in _table(Permission).select_related("content_type") if each.pk in found}

    def _users_of(self, holder: Holder) -> set[Any]:
        return {holder[1]} if holder[0] == "user_id" else self._members[holder[1]]

    def _people(self, users: Iterable[Any], policy: BoundPolicy | None) -> set[Any]:
        """Those who are active and sign in, without the superusers who keep everything."""
        keeps = policy is None or policy.superuser_bypass
        return {
            pk for pk in users if pk in self._active and pk != self._anonymous and not (keeps and self._active[pk][1])
        }

    def _named(self, users: Collection[Any], noun: str = "user") -> str:
        return _counted([self._active[pk][0] for pk in users], noun)

    def _model_permissions(self) -> Iterator[str]:
        for permission, holders in self._django_holders.items():
            model, name = permission.content_type.model_class(), name_of(permission)
            if model is None or (policy := registry.find(model)) is None or policy.is_ours:
                continue
            action = next(
                (each for each in policy.bits if (permission.codename, model) in codenames(policy, each)), None
            )
            users = self._people(holders, policy)
            if action is None:
                if users and permission in self._becomes:
                    yield (
                        f"Lose: {name} in lists, for {self._named(users)} who hold it on the whole model, which "
                        f"counts only as action_model. grant() them {self._becomes[permission][1]!r} on {policy.label}."
                    )
            elif users and policy.django_permissions != "grant":
                yield (
                    f"Lose: {name} in lists, for {self._named(users)} who hold it on the whole model, which "
                    f'get_objects_for_user counts. Set django_permissions = "grant" on the policy of {policy.label}.'
                )
            # Guardian says yes to a superuser anyway.
            elif (users := self._people(users, None)) and reads_grants(policy, action):
                yield (
                    f"Gain: {name} on every row{' of their tenants' if policy.is_walled else ''}, for "
                    f"{self._named(users)} who hold it on the whole model, which guardian's has_perm(perm, obj) "
                    f'ignores. Set django_permissions = "ignore" on the policy of {policy.label}.'
                )

    def _superusers(self) -> Iterator[str]:
        users = [pk for pk, (_, is_superuser) in self._active.items() if is_superuser]
        labels = [policy.label for policy in registry if not policy.is_ours and not policy.superuser_bypass]
        if users and labels:
            yield (
                f"Lose: all that they are not given on {_counted(labels, 'model')}, for "
                f"{self._named(users, 'superuser')}. Set superuser_bypass = True on those policies."
            )

    def _visitors(self) -> Iterator[str]:
        advice = "Visitors need a public rule with granted(), and a grant to EVERYONE."
        for permission, held in self._held.items():
            theirs = {holder: count for holder, count in held.items() if self._anonymous in self._users_of(holder)}
            if theirs:
                groups = _table(Group).filter(pk__in=[key for kind, key in theirs if kind == "group_id"])
                through = f", with its {_counted([each.name for each in groups], 'group')}," if groups else ""
                yield (
                    f"Lose: {name_of(permission)}, for visitors. Guardian's anonymous user{through} has "
                    f"{_plural(sum(theirs.values()), 'object permission')} for it. {advice}"
                )
        for permission, holders in self._django_holders.items():
            if self._anonymous in holders:
                yield (
                    f"Lose: {name_of(permission)} in lists, for visitors. Guardian's anonymous user holds it on the "
                    f"whole model. {advice}"
                )

    def _closed_rows(self) -> Iterator[str]:
        """The grants that a wall or a required permission makes void. Users with the same limits share a query."""
        lost: dict[tuple[Question, str], tuple[set[Any], set[Any]]] = defaultdict(lambda: (set(), set()))
        for (question, cause, node), (engine, holders) in self._limits().items():
            policy, rows = question[0], self._rows[question]
            keys = list(set().union(*(rows[holder] for holder in holders)))
            still_open: set[Any] = set()
            for start in range(0, len(keys), BATCH):
                among = nodes.keys(policy.key, all_from_stored(policy.key, keys[start : start + BATCH]))
                found = engine.prefilter(engine.plan_from_node(nodes.all_of(among, node)), _table(policy.model))
                still_open.update(
                    to_stored(policy.key, each) for each in found.values_list(policy.key.attname, flat=True)
                )
            for holder, users in holders.items():
                if closed := rows[holder] - still_open:
                    lost[question, cause][0].update(users)
                    lost[question, cause][1].update(closed)
        for ((policy, action), cause), (users, closed) in lost.items():
            examples = _counted([f"pk={key}" for key in closed], "row")
            yield f"Lose: {action!r} on {policy.label}, {examples}, for {self._named(users)} {cause}"

    def _limits(self) -> dict[tuple[Question, str, Node], tuple[Engine, dict[Holder, set[Any]]]]:
        """For each node of the rows that stay open: an engine to run it, and the users that it is for, by holder."""
        held: dict[Any, list[tuple[Question, Holder]]] = defaultdict(list)
        for question, rows in self._rows.items():
            for holder in rows:
                for pk in self._people(self._users_of(holder), question[0]):
                    held[pk].append((question, holder))
        found: dict[tuple[Question, str, Node], tuple[Engine, dict[Holder, set[Any]]]] = {}
        for engine in engines_of_users() if held else ():
            pk, coverage = engine.principal.user.pk, engine.coverage
            for question, holder in held.get(pk, ()):
                limits = {_OUTSIDE: coverage.wall(question[0]), _REQUIRED: coverage.required_permission(*question)}
                for cause, limit in limits.items():
                    if (node := nodes.any_of(limit, engine.planner.public(*question))) is not TRUE:
                        found.setdefault((question, cause, node), (engine, defaultdict(set)))[1][holder].add(pk)
        return found

    def _names(self) -> Iterator[str]:
        for permission, held in self._held.items():
            name, kind, question = name_of(permission), permission.content_type, self._becomes.get(permission)
            users = self._people(set().union(*map(self._users_of, held)), None)
            if question is None:
                if users:
                    yield f"Lose: {name}, for {self._named(users)}, since it is not imported; see below."
            elif (new := f"{kind.app_label}.{question[1]}_{kind.model}") != name:
                yield f"Name: has_perm({name!r}, obj) stops answering for {self._named(users)}. Ask for {new!r}."
        if examples := sorted(name_of(each) for each in self._becomes):
            bare = examples[0].partition(".")[2]
            yield f"Name: has_perm({bare!r}, obj), like any name without its app's label, stops answering. Add that."


def _table(model: Any) -> Any:
    return model._base_manager.using(router.db_for_write(model))


def _linked(model: Any, target: Any) -> dict[Any, set[Any]]:
    """For each row of `target`, the keys of the model's rows that have it among their groups or permissions."""
    found: dict[Any, set[Any]] = defaultdict(set)
    if (link := link_field(model, target)) is not None:
        for own, other in _table(model).filter(**{f"{link.name}__isnull": False}).values_list("pk", link.name):
            found[other].add(own)
    return found


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _counted(names: list[str], noun: str) -> str:
    """Such as "5 users (ann, ben, eve, ...)"."""
    examples = ", ".join(sorted(names)[:EXAMPLES]) + (", ..." if len(names) > EXAMPLES else "")
    return _plural(len(names), noun) + (f" ({examples})" if names else "")
