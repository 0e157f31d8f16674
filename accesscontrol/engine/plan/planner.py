"""Combines a policy and a principal's holdings into the plan for an action.

For an active principal who has no superuser's bypass:

allowed = opened AND require AND every restriction AND every constraint
opened  = (signed in AND inside the realm wall AND any required permission of Django's AND rules) OR public

A row is inside the realm wall if it is in one of the principal's tenants, or needs none.

A row of a multi-table child that has a policy is decided by that policy, whichever class it is asked about as. The
methods whose names start with `own_` leave that out, and apply one policy to all rows.
"""

from __future__ import annotations

from accesscontrol.engine.plan import subclasses, tenant_records, user_rules, versions
from accesscontrol.engine.plan.from_holdings import Coverage
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, Predicate, all_of, any_of, negate
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models import Role
from accesscontrol.models.records import primary_database
from accesscontrol.models.tenants import NO_TENANT
from accesscontrol.policy import constraints, rules
from accesscontrol.policy.base import Versions
from accesscontrol.policy.bound import BoundPolicy, own_fields
from accesscontrol.policy.lookups.paths import Field, relation_path, stays_on_row
from accesscontrol.policy.registry import registry
from accesscontrol.policy.validation import ensure_valid


class Planner:
    """Builds the nodes that say on which rows one principal may perform an action."""

    def __init__(
        self, coverage: Coverage, deciding: tuple[tuple[BoundPolicy, str], ...] = (), negated: bool = False
    ) -> None:
        """`deciding` has the decisions that are being built, and `negated` says whether this is under their `~`."""
        self._deciding, self._negated = deciding, negated
        self.coverage = coverage
        self.principal = coverage.principal
        self.note = coverage.note

    def decision(self, policy: BoundPolicy, action: str) -> Node:
        """A node for the rows on which the action is allowed."""
        ensure_valid(policy)
        policy.bit(action)
        return subclasses.by_class(policy, lambda each: self._unless_circular(policy, each, action))

    def _unless_circular(self, asked: BoundPolicy, policy: BoundPolicy, action: str) -> Node:
        """A child's `may()` can lead, through its parent class, to its own decision. Such rows give no access."""
        if policy is not asked and (policy, action) in self._deciding:
            return TRUE if self._negated else FALSE
        return self.own_decision(policy, action)

    def own_decision(self, policy: BoundPolicy, action: str) -> Node:
        """Like `decision`, by this policy alone. If it lacks the action, only a superuser is allowed."""
        ensure_valid(policy)
        if (decided := self._decided_outright(policy, action)) is not None:
            return decided
        if policy.versions is not None:
            return all_of(self._version(policy, policy.versions, action), self.limits(policy, action))
        inner = Planner(self.coverage, (*self._deciding, (policy, action)), self._negated)
        private = self._inside_wall(policy, inner.private(policy, action), adding=action == "add")
        opened = any_of(private, inner.own_public(policy, action))
        return self._or_superuser(policy, all_of(opened, inner.limits(policy, action)))

    def _version(self, policy: BoundPolicy, of: Versions, action: str) -> Node:
        """A version allows what its row does, but for sharing. Changing a row adds a version too."""
        original = policy.find(of.original)
        actions = {"add": ["add", "change"], "share": []}.get(action, [action])
        node = any_of(*(self.decision(original, each) for each in actions))
        if of.field is not None:
            node = all_of(node, self._version_field(original, action, of.field))
        return versions.follow_original(self.coverage, policy, of, node)

    def _version_field(self, policy: BoundPolicy, action: str, name: str) -> Node:
        """What a field of a version requires. A new version only repeats what its row holds."""
        if (of := policy.versions) is None or action == "add":
            return TRUE
        tracked = [field for field in own_fields(of.original) if field.name == name]
        node = all_of(*(self.field(policy.find(of.original), action, field) for field in tracked))
        return versions.follow_original(self.coverage, policy, of, node)

    def after_change(self, policy: BoundPolicy, action: str, was_public: bool) -> Node:
        """A node for the states that `action` may leave a row in, given that it was allowed on the stored row."""
        return subclasses.by_class(policy, lambda each: self._own_after_change(each, action, was_public))

    def _own_after_change(self, policy: BoundPolicy, action: str, was_public: bool) -> Node:
        if (decided := self._decided_outright(policy, action)) is not None:
            return decided
        if action != "change":
            # Such an action exists to change a row's state, so only the realm wall limits the result.
            return TRUE if was_public else self._inside_wall(policy, TRUE)
        rule = policy.declared.after_change
        if rule is None:
            return self.own_decision(policy, action)
        private = self.rule(rule, policy, action) if self.principal.signed_in else FALSE
        public = self.rule(rule, policy, action, public=True) if was_public else FALSE
        opened = any_of(self._inside_wall(policy, private), public)
        return self._or_superuser(policy, all_of(opened, self.limits(policy, action)))

    def field(self, policy: BoundPolicy, action: str, field: Field) -> Node:
        """A node for what a field requires in addition to the action on its row."""
        return subclasses.by_class(policy, lambda each: self.own_field(each, action, field))

    def own_field(self, policy: BoundPolicy, action: str, field: Field) -> Node:
        """Like `field`, by this policy alone."""
        action = "view" if action == "list" else action
        if (decided := self._decided_outright(policy, action)) is not None:
            return decided
        if policy.versions is not None:
            return self._version_field(policy, action, field.name)
        field = policy.deciding_field(field)
        # Setting a field of a new row is a change to it as well.
        asked = ("add", "change") if action == "add" else (action,)
        limits = [
            self._constraint(constraints.FieldContext(policy.model, name, field.name))
            for name in asked
            if constraints.constraints
        ]
        return all_of(self._protected(policy, action, field) if policy.protects_itself(field) else TRUE, *limits)

    def _protected(self, policy: BoundPolicy, action: str, field: Field) -> Node:
        private = [self.coverage.granted(policy, action, field=field.name)]
        for name, rule in policy.field_rules(field).items():
            gives_action = name == action or (name == "change" and action in ("view", "add"))
            if self.principal.signed_in and gives_action:
                private.append(self.note(self.rule(rule, policy, name), "rule", "field_rules", name))
        public = self.coverage.granted(policy, action, public=True, field=field.name)
        return self._or_superuser(policy, any_of(self._inside_wall(policy, any_of(*private)), public))

    def private(self, policy: BoundPolicy, action: str) -> Node:
        """A node for the rows that the policy's `rules` allow, before the realm wall and the limits apply."""
        if not self.principal.signed_in:
            return FALSE
        required = self.coverage.required_permission(policy, action)
        if action != "list":
            return all_of(required, self.note(self.rule(policy.rule(action), policy, action), "rule", "rules", action))
        own = self.rule(policy.declared.rules.get("list", rules.ALWAYS), policy, "list")
        own = own if own is TRUE else self.note(own, "rule", "rules", "list")
        return all_of(required, self.private(policy, "view"), own)

    def public(self, policy: BoundPolicy, action: str) -> Node:
        """A node for the rows that the policy's `public` rules allow, before the limits apply."""
        return subclasses.by_class(policy, lambda each: self.own_public(each, action))

    def own_public(self, policy: BoundPolicy, action: str) -> Node:
        """Like `public`, by this policy alone."""
        declared = policy.declared.public.get(action)
        own = (
            None if declared is None else self.note(self.rule(declared, policy, action, True), "rule", "public", action)
        )
        if action == "list":
            return all_of(self.own_public(policy, "view"), own or TRUE)
        return own or FALSE

    def limits(self, policy: BoundPolicy, action: str) -> Node:
        """A node for all that can only take access away: `require`, restrictions and constraints."""
        nodes = [self.limits(policy, "view")] if action == "list" else []
        for name in ("list",) if action == "list" else ("*", action):
            if (rule := policy.declared.require.get(name)) is not None:
                rule = self.coverage.requirement(rule, is_behind_may=len(self._deciding) > 1)
                nodes.append(self.note(self.rule(rule, policy, action), "rule", "require", name))
        nodes.append(self.coverage.restrictions(policy, action))
        if constraints.constraints:
            rows = constraints.RowContext(policy.model, action)
            nodes += [self._constraint(constraints.EntityContext(policy.model, action)), self._constraint(rows)]
            nodes += [self.note(self.rule(rule, policy, action), "narrowed") for rule in rows.rules]
        return all_of(*nodes)

    def _constraint(self, context: constraints.AccessContext) -> Node:
        constraints.constrain(context, self.principal)
        return TRUE if context.permitted else self.note(FALSE, "constraint", context.reasons)

    def _decided_outright(self, policy: BoundPolicy, action: str) -> Node | None:
        """The decision for an inactive user, an unconfined superuser, or a parent class's action. Else None."""
        if self.principal.inactive:
            return self.note(FALSE, "inactive")
        if self.principal.realm_id is None and self.principal.bypasses(policy) and self._withheld(policy) is FALSE:
            return self.note(TRUE, "superuser")
        if action not in policy.bits:
            return self._or_superuser(policy, self.note(FALSE, "no action"))
        return None

    def _inside_wall(self, policy: BoundPolicy, node: Node, adding: bool = False) -> Node:
        if not self.principal.signed_in:
            return self.note(FALSE, "anonymous")
        return FALSE if node is FALSE else all_of(self.coverage.wall(policy, adding), node)

    def _or_superuser(self, policy: BoundPolicy, node: Node) -> Node:
        if not self.principal.bypasses(policy):
            return node
        wall = TRUE if self.principal.realm_id is None else self.coverage.wall(policy)
        return any_of(self.note(all_of(wall, negate(self._withheld(policy))), "superuser"), node)

    def _withheld(self, policy: BoundPolicy) -> Node:
        """A node for the records and audit events about models on which superusers are judged like anyone."""
        if not (policy.has_target or policy.is_global):
            return FALSE
        return self.coverage.of_type(policy, [target for target in registry if not target.superuser_bypass])

    def rule(self, rule: rules.Rule, policy: BoundPolicy, action: str, public: bool = False) -> Node:
        """The node for a rule. With `public`, `granted()` counts only what `EVERYONE` holds."""
        node = self._rule(rule, policy, action, public)
        is_single = not isinstance(rule, rules.AnyRule | rules.AllRule | rules.NotRule | rules.Fixed)
        return self.note(node, "leaf", rule, action, policy) if is_single or rule.text is not None else node

    def _rule(self, rule: rules.Rule, policy: BoundPolicy, action: str, public: bool) -> Node:
        coverage = self.coverage
        match rule:
            case rules.AnyRule():
                return any_of(*(self.rule(part, policy, action, public) for part in rule.parts))
            case rules.AllRule():
                return all_of(*(self.rule(part, policy, action, public) for part in rule.parts))
            case rules.NotRule():
                opposite = Planner(self.coverage, self._deciding, not self._negated)
                return negate(opposite.rule(rule.part, policy, action, public))
            case rules.Fixed():
                return TRUE if rule.value else FALSE
            case rules.Granted():
                return self._granted(rule, policy, rule.action or action, public)
            case rules.May():
                hops, other = policy.related(rule)
                decide = self.own_decision if stays_on_row(hops) else self.decision
                return coverage.follow(hops, decide(other, rule.action))
            case rules.Where():
                return coverage.matching(policy.model, rule.condition)
            case rules.UserIs():
                return TRUE if user_rules.matches(coverage, rule.condition) else FALSE
            case rules.Every():
                hops = relation_path(policy.model, rule.path)
                inner = self.rule(rule.rule, policy.of_related(hops[-1].model), action, public)
                return negate(coverage.follow(hops, negate(coverage.without_notes(inner))))
            case rules.HasRole():
                return self.has_role(rule.slug, policy)
            case rules.PythonRule():
                return Predicate(rule.function)
            case rules.SharesTarget():
                return self._shares_target(policy)
            case rules.GrantedSomewhere():
                held = coverage.holdings.grants.get(coverage.type_of(policy.model), ())
                plain = [grant for grant in held if grant.wide and not grant.field and grant.condition is None]
                is_held = any(grant.mask & policy.bit(action) for grant in plain)
                return tenant_records.of_no_tenant(coverage, policy) if is_held else FALSE
        raise ConfigurationError(f"{rule!r} in the policy of {policy.label} is not a rule.")

    def _granted(self, rule: rules.Granted, policy: BoundPolicy, action: str, public: bool) -> Node:
        coverage, (hops, other) = self.coverage, policy.related(rule)
        own = node = coverage.granted(other, action, public)
        if other.children and not stays_on_row(hops):
            node = subclasses.by_class(other, lambda each: self._granted_as(each, other, action, public))
        if rule.transitive or not coverage.is_total(own):
            return coverage.follow(hops, node)
        # A grant on the whole model needs no related row, but does not reach those that a child's policy decides.
        if coverage.is_total(node):
            return coverage.detached(node)
        return any_of(coverage.follow(hops, node), all_of(coverage.detached(own), negate(coverage.follow(hops, TRUE))))

    def _granted_as(self, policy: BoundPolicy, asked: BoundPolicy, action: str, public: bool) -> Node:
        """The grants on a row of `policy`. Those on it as a parent class count only if its policy reads them."""
        if action not in policy.bits:
            return FALSE
        own = self.coverage.granted(policy, action, public)
        inherits = policy is not asked and policy.asks_parent_class(policy.rule(action))
        return any_of(own, self.coverage.granted(asked, action, public)) if inherits else own

    def has_role(self, slug: str, policy: BoundPolicy | None) -> Node:
        """A node for the rows on which the role is held. Raises `ConfigurationError` if there is no such role."""
        holdings = self.coverage.holdings
        for role, held_slug in holdings.slugs.items():
            if held_slug == slug:
                return self.coverage.role(role, policy)
        if slug not in holdings.known_slugs:
            slugs = Role.objects.using(primary_database()).values_list("slug", flat=True)
            if not isinstance(slug, str) or not slug.isprintable() or not slugs.filter(slug=slug).exists():
                raise ConfigurationError(registry.missing_role_message(slug, slugs.filter(NO_TENANT)[:1000]))
            holdings.known_slugs.add(slug)
        return FALSE

    def _shares_target(self, policy: BoundPolicy) -> Node:
        of_tenant = tenant_records.of_tenant(self.coverage, policy, lambda tenant: self.decision(tenant, "share"))
        if policy.model is Role:
            return of_tenant
        targets = [target for target in registry if not target.has_target and not target.is_global]
        plans = {target: self.decision(target, "share") for target in targets}
        # A record on a whole model gives nothing on the rows that a child's policy decides.
        own = {each: self.own_decision(each, "share") if each.children else node for each, node in plans.items()}
        whole = self.coverage.of_type(policy, [t for t, node in own.items() if self.coverage.is_total(node)])
        if not policy.has_target:
            return any_of(whole, of_tenant)
        return any_of(whole, of_tenant, self.coverage.through_target(policy, lambda target: plans.get(target, FALSE)))
