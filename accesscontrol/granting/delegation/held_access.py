"""What a giver holds: how widely, and for how long.

A scope is some rows of one model, each standing for itself and all below it. An empty scope is everywhere.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial

from django.conf import settings
from django.db import router
from django.db.models import Model, QuerySet
from django.utils.translation import gettext as _

from accesscontrol.engine.engine import Engine
from accesscontrol.engine.holdings import loading
from accesscontrol.engine.holdings.loading import HeldRole, Holdings
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, all_of, any_of, keys, negate
from accesscontrol.exceptions import AccessDenied
from accesscontrol.granting import targets
from accesscontrol.granting.delegation import realm_isolation, rule_effects
from accesscontrol.granting.delegation.scopes import Scopes
from accesscontrol.granting.role_inclusion import with_included
from accesscontrol.models import Grant, Realm, Role
from accesscontrol.models.records import content_type_id, primary
from accesscontrol.models.row_keys import key_column, to_stored
from accesscontrol.policy import rules
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.lookups.paths import get_field
from accesscontrol.policy.named_permissions import ESCALATE
from accesscontrol.policy.registry import registry

Scope = Sequence[Model]
Until = datetime | None


def exceeded(missing: str, field: str | None = None, policy: BoundPolicy | None = None) -> AccessDenied:
    what = repr(missing)
    if policy is not None:
        what = _("%(what)s on %(target)s") % {
            "what": what,
            "target": policy.label.lower() + (f".{field}" if field else ""),
        }
    message = _("You cannot give %(what)s: you do not hold it that widely, or for that long.") % {"what": what}
    return AccessDenied(message, missing=[missing])


class HeldAccess:
    """Each `hold_` method raises `AccessDenied` unless the principal holds that much, now and until `until`."""

    def __init__(self, engine: Engine, realms: frozenset[int] | None = None, to_self: bool = False) -> None:
        """`realms` are those in which something is given. With `to_self`, the principal is the one who receives it."""
        self.principal, self.realms, self.to_self = engine.principal, realms, to_self
        self.engine = self._local(engine)
        self._later: dict[Until, Engine] = {}

    def _local(self, engine: Engine) -> Engine:
        """A role that restricts the principal in one realm must not hold them back in another."""
        return realm_isolation.without_other_roles(engine, self.realms) if engine.holdings.restrictions else engine

    def hold_role(self, role: int, scope: Scope, until: Until, public: bool) -> None:
        roles = with_included([role])
        for slug in Role.objects.using(primary()).filter(pk__in=roles).values_list("slug", flat=True):
            # Code asks for this role by name, so it gives more than its grants say.
            if slug in registry.rule_roles or slug in registry.required_roles:
                self._hold_slug(slug, scope, until)
        for group in targets.alike(self.grants_of(roles)):
            ends = min(filter(None, (until, group[0].expires)), default=None)
            self.hold_grant(group[0], targets.rows_of(group), scope, ends, public)

    def grants_of(self, roles: Collection[int]) -> QuerySet[Grant]:
        """Without those on the rows of other realms, which a role that is held in these ones does not reach."""
        inside = negate(realm_isolation.elsewhere(self.engine, Grant, self.realms))
        return self.engine.prefilter(self.engine.of(inside), realm_isolation.live(Grant).filter(role__in=roles))

    def hold_grant(self, grant: Grant, rows: Sequence[Model] | None, scope: Scope, until: Until, public: bool) -> None:
        """What `grant` gives on `rows`, or on its whole model, as far as that lies in `scope`.

        With `public`, it reaches `EVERYONE`.
        """
        policy = targets.policy_of(grant)
        if policy is None:
            # Only `escalate` means anything on a row that is no realm.
            if grant.permission and (not scope or isinstance(scope[0], Realm) or grant.permission == ESCALATE):
                self.hold_named(grant.permission, scope, until)
            return
        fields = sorted(policy.protected) if grant.field == ALL_FIELDS else [grant.field or None]
        needs = [(action, field) for action in policy.names(grant.mask) for field in fields]
        needs += [("view", field) for action, field in needs if field and action == "change"]
        reading = self.hold_related_fields(policy, grant.condition)
        needs += [("view", field) for field in reading.own]
        inside, outside = (rows or [], []) if rows is None or not scope else self._divide(policy, rows, scope)
        for action, field in needs:
            if not self._holds_rows(policy, action, field, inside, until):
                raise exceeded(action, field, policy)
            # A row outside the scope may be moved into it.
            if rows is None or not self._holds_rows(policy, action, field, outside, until):
                self.hold_scope(policy, action, field, reading.rows, scope, until)
        for action in () if grant.field else policy.names(grant.mask):
            self._hold_walls(rule_effects.reading(policy, action), partial(self._covered, policy, rows, scope))
        for action in policy.names(grant.mask) if public and not grant.field else ():
            for use in rule_effects.opened_to_everyone(policy, action):
                self._hold_published(use, rows, scope, until)

    def _hold_walls(self, uses: Sequence[rule_effects.Use], given: Callable[[], Node]) -> None:
        """These rules read the `given` rows. None may thereby open a row in a realm that the principal is not in.

        It goes by the rows that exist, or nobody could share a row that rows of any realm may come to point to.
        """
        coverage = self.engine.coverage
        for use in uses:
            reached = partial(self._reached, use, given)
            if rule_effects.crosses_realms(use) and use.attribute != "public":
                beyond = self.engine.of(all_of(reached(), negate(coverage.wall(use.policy))))
                rows = use.policy.model._base_manager.using(router.db_for_write(use.policy.model))
                if self.engine.prefilter(beyond, rows).exists():
                    raise exceeded(use.action, policy=use.policy)
            further = [
                each
                for action in rule_effects.with_list(use.action)
                for each in rule_effects.reading(use.policy, action)
            ]
            self._hold_walls([each for each in further if use.decides and isinstance(each.rule, rules.May)], reached)

    def _reached(self, use: rule_effects.Use, given: Callable[[], Node]) -> Node:
        """The rows whose rule reads one of the given rows."""
        node = given()
        if isinstance(use.rule, rules.HasRole) or (node is TRUE and not getattr(use.rule, "transitive", True)):
            return node
        return self.engine.coverage.follow(use.policy.related(use.rule)[0], node)

    def _covered(self, policy: BoundPolicy, rows: Sequence[Model] | None, scope: Scope) -> Node:
        """Those of the rows, or of the whole model, that a role assigned on `scope` covers."""
        named = TRUE if rows is None else keys(policy.key, (row.pk for row in rows))
        if not scope:
            return named
        top = registry.get(type(scope[0]))
        imagined, held = Holdings(), HeldRole("", 0, content_type_id(top.model))
        imagined.assigned[held] = len(scope)
        imagined.assigned_keys[held] = [to_stored(top.key, row.pk) for row in scope]
        return all_of(named, Coverage(self.principal, imagined, self.engine.coverage.fetch).role(0, policy))

    def _hold_published(self, use: rule_effects.Use, rows: Sequence[Model] | None, scope: Scope, until: Until) -> None:
        """What a `public` rule opens once `EVERYONE` has a grant on `rows`, or on their whole model in `scope`."""
        if rows is not None and not rows:
            return
        hops, policy = use.policy.related(use.rule)
        if (hops, policy) in use.policy.lineage and (rows or scope):
            self.hold_scope(use.policy, use.action, None, TRUE, rows or scope, until)
            return
        linked = TRUE if rows is None else keys(policy.key, (row.pk for row in rows), own=True)
        given = self.engine.coverage.follow(hops, linked) if rows or use.rule.transitive else TRUE
        self.hold_scope(use.policy, use.action, None, given, (), until)

    def hold_related_fields(self, policy: BoundPolicy, condition: object) -> rule_effects.Reading:
        """Whoever can test a condition on a field can read the field. The row's own are left to the caller."""
        reading = rule_effects.reading_of(self.engine.coverage, policy, condition)
        if any(self.engine.plan(owner.model, "view", field).node is not TRUE for owner, field in reading.related):
            raise exceeded("view")
        return reading

    def hold_named(self, name: str, scope: Scope, until: Until) -> None:
        for engine in () if self.principal.superuser else self.engines(until):
            if not _throughout(engine, engine.coverage.named(name, _policy_of(scope)), scope):
                raise exceeded(name)

    def hold_scope(
        self, policy: BoundPolicy, action: str, field: str | None, given: Node, scope: Scope, until: Until
    ) -> None:
        """The action on every row of `policy` in the scope, present and future, for which `given` holds."""
        if policy.model is Role and action == "view":
            # A role shows the roles wherever it is assigned.
            scope = ()
        binding = list(rule_effects.common_rules(policy, action))
        if _policy_of(scope) is not policy:
            # Nobody holds such an action on every row to come, so nobody could otherwise pass it on.
            binding += rule_effects.recusals(policy, action)
        for engine in self.engines(until):
            if policy.targeted and scope:
                enough = given is FALSE or self.principal.superuser or _holds_records(engine, policy, action, scope)
            else:
                common = (engine.planner.rule(rule, policy, action) for rule in binding)
                held = _held(engine, policy, action, field)
                enough = Scopes(engine, scope).covers(policy, all_of(given, *common), held)
            if not enough:
                raise exceeded(action, field, policy)

    def _hold_slug(self, slug: str, scope: Scope, until: Until) -> None:
        for engine in self.engines(until):
            unrestricted = all(
                Scopes(engine, scope).covers(use.policy, TRUE, free(engine, use.policy, use.action))
                for use in rule_effects.opened_by_role(slug)
                for free in (_unrestricted, _unrestricted_in_turn, *(() if use.attribute == "public" else (_inside,)))
            )
            if not unrestricted or not _throughout(engine, engine.planner.has_role(slug, _policy_of(scope)), scope):
                raise exceeded(slug)
        for use in rule_effects.opened_by_role(slug):
            self._hold_walls([use], partial(self._covered, use.policy, None, scope))

    def _holds_rows(
        self, policy: BoundPolicy, action: str, field: str | None, rows: Sequence[Model], until: Until
    ) -> bool:
        return not rows or all(all(e.holds(_held(e, policy, action, field), rows)) for e in self.engines(until))

    def engines(self, until: Until) -> list[Engine]:
        """The principal as they are now, and as they will be just before `until`.

        A token's expiry ends a sign-in, not the roles that its claims give. It only bounds what its bearer gives to
        themselves, which would else outlast the provider's taking those roles away.
        """
        bearer, ends = self.principal.bearer, self.engine.holdings.expires
        if (bearer is None or not self.to_self) and (ends is None or (until is not None and until <= ends)):
            return [self.engine]
        if until not in self._later:
            last = until or datetime(9999, 1, 1, tzinfo=UTC if settings.USE_TZ else None)
            later = copy.copy(self.principal)
            later.bearer = bearer if bearer is None or self.to_self else replace(bearer, expires=last)
            self._later[until] = self._local(Engine(later, loading.load(later, last - timedelta(microseconds=1))))
        return [self.engine, self._later[until]]

    def _divide(self, policy: BoundPolicy, rows: Sequence[Model], scope: Scope) -> tuple[list[Model], list[Model]]:
        """The rows that a role assigned on `scope` covers, and those that it could come to cover."""
        top = registry.get(type(scope[0]))
        node = self._covered(policy, None, scope)
        verdicts = list(zip(rows, self.engine.holds(node, rows), strict=True))
        movable = policy is not top or top.is_tree
        return [row for row, inside in verdicts if inside], [row for row, inside in verdicts if movable and not inside]


def _held(engine: Engine, policy: BoundPolicy, action: str, field: str | None) -> Node:
    """The rows on which the principal has all that a grant of the action would give."""
    node = all_of(engine.plan(policy.model, action).node, _unrestricted(engine, policy, action))
    if field is not None and field in policy.protected:
        return all_of(node, engine.planner.field(policy, action, get_field(policy.model, field)))
    if engine.principal.superuser:
        return engine.plan(policy.model, action).node
    for use in rule_effects.opened_by(policy, action):
        # Holding the action by some other rule, as an owner does, does not satisfy a `granted` elsewhere.
        same = engine.coverage.granted(policy, action) if isinstance(use.rule, rules.Granted) else TRUE
        free = _unrestricted(engine, use.policy, use.action)
        if use.rule.on is not None:
            node = all_of(node, same, TRUE if free is TRUE else FALSE)
        else:
            opened = engine.plan(policy.model, use.action).node if use.decides else FALSE
            node = all_of(node, free, any_of(same, opened))
    return all_of(node, _unrestricted_in_turn(engine, policy, action))


def _unrestricted_in_turn(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    """The rows on which the action opens nothing, through `may`, that a restriction keeps from the principal."""
    limits = [
        (_unrestricted(engine, use.policy, use.action), same_row)
        for use, same_row in rule_effects.opened_in_turn(policy, action)
    ]
    return all_of(*(free if same_row or free is TRUE else FALSE for free, same_row in limits))


def _inside(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    return engine.coverage.wall(policy)


def _unrestricted(engine: Engine, policy: BoundPolicy, action: str) -> Node:
    return all_of(*(engine.coverage.restrictions(policy, each) for each in rule_effects.with_list(action)))


def _holds_records(engine: Engine, policy: BoundPolicy, action: str, scope: Scope) -> bool:
    """Whether the action is held on every grant, assignment or event that is about a row in the scope."""
    coverage, top = engine.coverage, registry.get(type(scope[0]))
    # One record stands for all the others, which only a grant without a condition treats alike.
    plain = [
        coverage.holder(held.holder, policy)
        for held in engine.holdings.grants.get(coverage.type_of(policy.model), ())
        if held.wide and held.condition is None and not held.field and held.mask & policy.bit(action)
    ]
    node = TRUE if coverage.granted(policy, action) is TRUE else any_of(*plain)
    kind, column = coverage.type_of(top.model), key_column(top.key)
    about = [policy.model(content_type_id=kind, **{column: to_stored(top.key, row.pk)}) for row in scope]
    return _unrestricted(engine, policy, action) is TRUE and all(
        engine.holds(all_of(node, coverage.wall(policy)), about)
    )


def _throughout(engine: Engine, node: Node, scope: Scope) -> bool:
    return all(engine.holds(node, scope)) if scope else node is TRUE


def _policy_of(scope: Scope) -> BoundPolicy | None:
    return registry.get(type(scope[0])) if scope else None
