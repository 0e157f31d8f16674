"""Finds the people whose holdings a change alters, and the actions whose plans that may alter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from django.contrib.auth import get_user_model

from accesscontrol.engine.access import Access
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings.all_users import AllHoldings, live
from accesscontrol.engine.holdings.loading import RULE, FromRules, HeldGrant, HeldRole, Holdings
from accesscontrol.engine.members.all_users import AllMembers
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.principal import Principal
from accesscontrol.engine.sql import expression
from accesscontrol.engine.who import with_me_relations
from accesscontrol.granting import user_input
from accesscontrol.granting.delegation import rule_effects
from accesscontrol.granting.delegation.access_gained import Question
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.grants import ROW
from accesscontrol.models.holders import ROLE
from accesscontrol.models.records import content_type_id
from accesscontrol.models.row_keys import KEY_COLUMNS
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.paths import base_field, get_field
from accesscontrol.policy.registry import registry

#: Each takes two plans for each action that may have changed.
MAX_PEOPLE = 2000

#: Something that is held: its holder, the content type that it is about, its mask, and whatever else tells it apart.
#: Where a role is held has None for a content type.
_Fact = tuple[str, int | None, int, Any]


@dataclass
class People:
    """Those whom a change touches."""

    #: For each of the first `MAX_PEOPLE`, their engine before the change and after it.
    engines: list[tuple[Engine, Engine]] = field(default_factory=list)
    left_out: int = 0
    questions: list[Question] = field(default_factory=list)
    #: The keys of those whom it reaches directly, by a rule, or through an assignment that the viewer may view.
    in_sight: set[Any] = field(default_factory=set)


def find(viewer: Access, after: AllHoldings) -> People:
    """Compare the holdings of each active user whom the viewer knows."""
    before, found, changed = AllHoldings(), People(), list[set[_Fact]]()
    nothing_held = before.of_holders((), FromRules())
    members = AllMembers(lambda user: Engine(Principal(user), nothing_held).planner)
    prepare = base_field(get_user_model()._meta.pk).get_prep_value
    for user in with_me_relations(with_me_relations(user_input.visible_users(viewer), before), after).order_by("pk"):
        old, new = (each.holdings_of(user, members.of_user(prepare(user.pk))) for each in (before, after))
        if not user.is_active or not (difference := set(_facts(old)) ^ set(_facts(new))):
            continue
        if len(found.engines) == MAX_PEOPLE:
            found.left_out += 1
            continue
        principal = Principal(user, viewer.principal.realm_id)
        found.engines.append((Engine(principal, old), Engine(principal, new)))
        changed.append(difference)
    if found.engines:
        holdings = [each.holdings for pair in found.engines for each in pair]
        found.questions = list(_questions(_with_all_of_roles(set[_Fact]().union(*changed), holdings)))
        _load_granted_keys(holdings, rule_effects.with_all_read({each.policy for each in found.questions}))
        viewable = _load_assigned_keys(viewer, holdings)
        for pair, difference in zip(found.engines, changed, strict=True):
            if any(_is_in_sight(each.holdings, fact[0], viewable) for each in pair for fact in difference):
                found.in_sight.add(pair[0].principal.user.pk)
    return found


def _holders(held: Holdings) -> list[str]:
    return [*held.personal, *(f"{ROLE}{role}" for role in held.scopes)]


def _with_keys(records: Any, holders: Iterable[str], *columns: str) -> Iterator[tuple[Any, ...]]:
    """Yield the holder key, these columns and the row's key, for each of these holders' records."""
    held = expression.condition(nodes.keys(get_field(records.model, "holder_key"), holders), records.model)
    for row in records.filter(held).values_list("holder_key", *columns, *KEY_COLUMNS):
        yield *row[: len(columns) + 1], next((each for each in row[len(columns) + 1 :] if each is not None), None)


def _load_granted_keys(holdings: list[Holdings], policies: set[BoundPolicy]) -> None:
    """Give the holdings the keys of their grants on rows of these models, so that no plan has a subquery for them."""
    records = live(Grant).filter(reach=ROW, content_type__in=[content_type_id(each.model) for each in policies])
    keys: dict[str, dict[tuple[int, HeldGrant], list[Any]]] = defaultdict(lambda: defaultdict(list))
    holders = {holder for each in holdings for holder in _holders(each)}
    for holder, kind, mask, name, key in _with_keys(records, holders, "content_type", "mask", "field"):
        keys[holder][kind, HeldGrant(holder, mask, name, None, False)].append(key)
    for each in holdings:
        each.rows_complete = True
        for (kind, held), own in (item for holder in _holders(each) for item in keys[holder].items()):
            each.rows[kind][held] = own


def _facts(held: Holdings) -> Iterator[_Fact]:
    yield from ((each.holder, kind, each.mask, each) for kind, own in held.grants.items() for each in own)
    yield from ((f"{ROLE}{it.role}", kind, it.mask, it) for kind, own in held.restrictions.items() for it in own)
    yield from ((holder, 0, 0, name) for name, holders in held.named.items() for holder in holders)
    yield from ((f"{ROLE}{role}", None, 0, (held.slugs[role], *own)) for role, own in held.scopes.items())


def _with_all_of_roles(changed: set[_Fact], holdings: list[Holdings]) -> set[_Fact]:
    """Add all that a role gives, if someone now holds it somewhere else or not at all."""
    if not (roles := {holder for holder, kind, _mask, _rest in changed if kind is None}):
        return changed
    on_rows = live(Grant).filter(holder_key__in=roles, reach=ROW).values_list("holder_key", "content_type", "mask")
    given = {fact for each in holdings for fact in _facts(each) if fact[0] in roles}
    return changed | given | {(holder, kind, mask, None) for holder, kind, mask in on_rows.distinct()}


def _load_assigned_keys(viewer: Access, holdings: list[Holdings]) -> set[HeldRole]:
    """The same for their assignments. Returns those that the viewer may view."""
    holders, keys = {held.holder for each in holdings for held in each.assigned}, defaultdict(list)
    for *held, key in _with_keys(live(Assignment), holders, "role", "content_type"):
        keys[HeldRole(*held)].append(key)
    for each in holdings:
        for role in [role for role in each.assigned if role in keys]:
            each.assigned[role], each.assigned_keys[role] = len(keys[role]), keys[role]
    viewable = viewer.filter("view", live(Assignment)).values_list("holder_key", "role", "content_type")
    return {HeldRole(*row) for row in viewable.distinct()}


def _is_in_sight(held: Holdings, holder: str, viewable: set[HeldRole]) -> bool:
    if not holder.startswith(ROLE):
        return True
    return any(each in viewable or each.holder == RULE for each in held.scopes.get(int(holder.removeprefix(ROLE)), ()))


def _questions(changed: set[_Fact]) -> Iterator[Question]:
    """Yield the actions that the changed facts are about, and all those of the policies whose rules read further."""
    policies = [each for each in registry if each.versions is None]
    masks = dict.fromkeys(policies, 0)
    for policy in policies:
        for _holder, kind, mask, _rest in changed:
            masks[policy] |= mask if kind == content_type_id(policy.model) else 0
    if any(kind is None for _holder, kind, _mask, _rest in changed):
        masks |= {policy: -1 for policy, _name, _action, leaf in registry.leaves() if isinstance(leaf, rules.HasRole)}
    reading = {
        policy
        for policy, _attribute, _action, leaf in registry.leaves()
        if isinstance(leaf, rules.Granted | rules.May) and (leaf.on or leaf.action or getattr(leaf, "model", None))
    }
    for policy in sorted(policies, key=lambda each: (each.is_ours, each.label)):
        reads_change = policy in reading and any(masks.get(each) for each in rule_effects.with_all_read({policy}))
        actions = policy.names(-1 if reads_change else masks[policy])
        # A list follows from viewing, unless it is limited by itself.
        listed = [] if "view" in actions else ["list"]
        yield from (Question(policy, each, None) for each in actions if each != "list" or each in listed)
        for name in sorted(policy.own_protected) if actions else ():
            yield from (Question(policy, each, name) for each in ("view", "change"))
