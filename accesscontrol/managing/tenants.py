"""Finds and names the tenants that a viewer knows: those that they may view, or whose records they may manage."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.db.models import Model
from django.utils.translation import gettext as _

from accesscontrol import bypass
from accesscontrol.engine.access import Access, engine_of
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.granting.delegation.realm_isolation import tenant_id_of, tenant_policies
from accesscontrol.managing.hidden_values import without_hidden_values
from accesscontrol.models import Realm
from accesscontrol.models.tenants import TenantId, policy_and_keys, tenant_id
from accesscontrol.policy.bound import BoundPolicy


def known(viewer: Access, tenants: Iterable[TenantId]) -> dict[TenantId, Model]:
    """Those of these tenants that the viewer knows, with one query for each model."""
    wanted: dict[BoundPolicy | None, list[Any]] = defaultdict(list)
    for policy, keys in map(policy_and_keys, set(tenants)):
        wanted[policy] += keys
    rows = [row for policy, keys in wanted.items() if policy for row in user_input.visible_rows(viewer, policy, keys)]
    return dict(sorted((tenant_id(row), row) for row in without_hidden_values(viewer, rows)))


def own(viewer: Access) -> list[Model]:
    """The known tenants that the viewer is a member of, or is confined to."""
    return list(known(viewer, map(tenant_id_of, engine_of(viewer).coverage.realms())).values())


def policy_named(label: str | None) -> BoundPolicy:
    """The policy of the tenants with this label. Without one: the project's one model of tenants, or else `Realm`."""
    found = {each.label.lower(): each for each in tenant_policies()}
    usual = [each for each in found.values() if each.model is not Realm] or list(found.values())
    if not label and len(usual) == 1:
        return usual[0]
    if (policy := found.get((label or "").lower())) is None:
        raise InvalidInput(_("tenant_model must be one of: %s.") % ", ".join(sorted(found)), "tenant_model")
    return policy


@bypass.unenforced
def chosen(viewer: Access, label: str | None, text: Any) -> Model:
    """The tenant with this key, or the realm with this slug. One that the viewer does not know counts as missing."""
    policy, text = policy_named(label), str(text)
    key = user_input.key_or_none(policy.model, text)
    if key is None and policy.model is Realm and text.isprintable():
        key = user_input.rows_in_write_db(Realm).filter(slug=text).values_list("pk", flat=True).first()
    if key is None or (row := user_input.visible_row(viewer, policy, key)) is None:
        raise InvalidInput(_("There is no such %(model)s.") % {"model": policy.model._meta.verbose_name}, "tenant")
    return row
