"""Decides what concerns no particular row: named permissions, roles, menus, and contexts built by the project."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from accesscontrol import bypass
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan.nodes import FALSE, TRUE, Node, all_of, as_stored, own_columns
from accesscontrol.engine.principal import TenantKey
from accesscontrol.models import Realm
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.constraints import (
    AccessContext,
    EntityContext,
    FieldContext,
    NamedContext,
    RowContext,
    constrain,
    row_of,
)
from accesscontrol.policy.registry import registry


@dataclass(frozen=True)
class MenuItem:
    """A menu item that the principal may see, with those of its children that they may see."""

    name: str
    label: str
    url: str
    children: list[MenuItem]


def _held(engine: Engine, plan: Callable[[BoundPolicy | None], Node]) -> bool:
    """Whether what `plan` describes is held everywhere, or in the realm that the principal is confined to."""
    principal = engine.principal
    if principal.realm_id not in engine.coverage.realms():
        return plan(None) is TRUE and not principal.inactive
    if not isinstance(principal.realm_id, TenantKey):
        return engine.holds(plan(registry.get(Realm)), [Realm(pk=principal.realm_id)])[0]
    tenant, key = registry.by_label(principal.realm_id.label), principal.realm_id.key
    node = plan(tenant)
    if own_columns(node) not in ([], [tenant.key]):
        # A role may be held on a row above the tenant, and only its key is at hand.
        node = as_stored(tenant.model, tenant.key, node)
    return engine.holds(node, [tenant.model(**{tenant.key.attname: key})])[0]


@bypass.unenforced
def holds_role(engine: Engine, slug: str) -> bool:
    """Whether the role is held everywhere, or in the realm that the principal is confined to."""
    return _held(engine, lambda policy: engine.planner.has_role(slug, policy))


@bypass.unenforced
def holds_permission(engine: Engine, name: str) -> bool:
    """Whether the named permission is held. A menu item also counts as held through its view, model or children."""
    principal = engine.principal
    context = named_permissions.context_for(named_permissions.require_declared(name))
    if principal.inactive or not constrain(context, principal).permitted:
        return False
    if principal.bypasses(None) or _held(engine, lambda policy: engine.coverage.named(name, policy)):
        return True
    if (entry := named_permissions.menus.get(name)) is None:
        return False
    if entry.view is not None and holds_permission(engine, entry.view):
        return True
    if entry.model is not None and engine.could_allow_any([(entry.model, entry.action)]):
        return True
    return any(holds_permission(engine, child) for child in named_permissions.children_of(name))


@bypass.unenforced
def menu_items(engine: Engine, parent: str | None) -> list[MenuItem]:
    """The items under `parent`, or at the top level for None, that the principal may see."""
    return [
        MenuItem(
            name, str(named_permissions.labels[name]), str(named_permissions.menus[name].url), menu_items(engine, name)
        )
        for name in named_permissions.children_of(parent)
        if holds_permission(engine, name)
    ]


@bypass.unenforced
def decide_context(engine: Engine, context: AccessContext) -> None:
    """Run the constraints for the context's own class, then deny the context if this library would deny it."""
    constrain(context, engine.principal)
    allowed = not engine.principal.inactive
    if isinstance(context, NamedContext):
        allowed = holds_permission(engine, context.name)
    elif isinstance(context, EntityContext | FieldContext):
        field = context.field if isinstance(context, FieldContext) else None
        allowed = engine.plan(context.model, context.action, field).listing is not FALSE
    elif isinstance(context, RowContext):
        policy, row = registry.get(context.model), row_of(context)
        narrowed = (engine.planner.rule(rule, policy, context.action) for rule in context.rules)
        node = all_of(engine.plan(context.model, context.action).node, *narrowed)
        allowed = engine.plan_from_node(node).listing is not FALSE if row is None else engine.holds(node, [row])[0]
    if not allowed and context.permitted:
        context.deny("not granted")
