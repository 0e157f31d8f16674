"""Says which roles a viewer can assign on a row, and what a role gives."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from django.db.models import Count, Model, Q, QuerySet
from django.utils import formats, timezone
from django.utils.text import capfirst
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from accesscontrol import bypass
from accesscontrol.engine.access import Access
from accesscontrol.granting import api, user_input
from accesscontrol.granting.delegation import realm_isolation, rule_effects
from accesscontrol.granting.role_inclusion import Inclusions
from accesscontrol.managing import offers, visible_names
from accesscontrol.managing.record_text import RecordText, describe_records
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.grants import WIDE
from accesscontrol.models.records import content_type_id, unsaved_record_on
from accesscontrol.models.tenants import NO_TENANT, of_tenant
from accesscontrol.policy.registry import registry

#: Each takes several queries to check.
MAX_CHECKED = 100


@bypass.unenforced
def assignable(viewer: Access, row: Model | None, among: Q | None = None) -> list[Role]:
    """The roles that the viewer can assign on the row, or with None everywhere, at least for a short time.

    A role that they neither may view nor hold is among them only if it gives something there.
    """
    policy, cap = None if row is None else registry.get(type(row)), api.cap_for(viewer)
    record = Assignment() if policy is None else unsaved_record_on(Assignment, policy, row)
    if not viewer.can("add", record):
        return []
    here = Q(NO_TENANT, *map(of_tenant, realm_isolation.tenants_around(row)), _connector=Q.OR)
    below = [each for each in registry if policy is None or policy in rule_effects.with_all_above(each)]
    giving = Grant.objects.using(user_input.rows_in_write_db(Grant).db).filter(
        NO_TENANT, reach=WIDE, role__isnull=False, content_type__in=[content_type_id(each.model) for each in below]
    )
    useful = Inclusions().with_including(giving.values_list("role", flat=True).distinct())
    known = Q(pk__in=visible_names.known_roles(viewer).values("pk"))
    roles = user_input.rows_in_write_db(Role).filter(here, known | Q(pk__in=useful), among or Q())
    found = []
    for role in roles.order_by("name", "slug")[:MAX_CHECKED]:
        record.role_id = role.pk
        found += [role] if offers.could_give(cap, record) else []
    return found


@bypass.unenforced
def what_they_give(viewer: Access, roles: Sequence[Role]) -> dict[int, list[str]]:
    """For each role, a sentence for each grant and restriction of it and of the roles that it includes.

    Pass only roles that the viewer may view or assign. Whoever assigns roles is told what these hold on whole models,
    although the policy of those records may not let them view the records themselves.
    """
    inclusions = Inclusions()
    reached = {role.pk: inclusions.with_included([role.pk]) for role in roles}
    keys, assigns = set[int]().union(*reached.values()), viewer.can_any("add", Assignment)
    grants, limits = (
        _shown(viewer, Grant, keys, assigns and NO_TENANT & Q(reach=WIDE)),
        _shown(viewer, Restriction, keys, assigns and Q(role__isnull=False)),
    )
    grants = grants.exclude(expires__lte=timezone.now())
    lines = defaultdict(list)
    for line in describe_records(viewer, grants.filter(reach=WIDE).order_by("content_type", "pk")):
        lines[line.record.role_id].append(_grant_sentence(line))
    for role, count in grants.exclude(reach=WIDE).order_by().values_list("role").annotate(Count("pk")):
        lines[role].append(ngettext("%d grant on a single item", "%d grants on single items", count) % count)
    for line in describe_records(viewer, limits.order_by("pk")):
        values = {"target": line.target, "actions": line.gives, "condition": line.condition}
        lines[line.record.role_id].append(_("%(target)s: limited to %(actions)s only where %(condition)s") % values)
    named_in_code = [*registry.rule_roles, *registry.required_roles]
    for role in user_input.rows_in_write_db(Role).filter(pk__in=keys, slug__in=named_in_code):
        lines[role.pk].append(_("Whatever the application opens to the role “%s” by its name") % role.slug)
    return {
        key: list(dict.fromkeys(each for role in sorted(own) for each in lines[role])) for key, own in reached.items()
    }


def _shown(viewer: Access, model: type[Model], roles: Collection[int], also: Q | bool) -> QuerySet[Any]:
    stored = user_input.rows_in_write_db(model).filter(role__in=roles)
    viewable = viewer.filter("view", stored)
    return stored.filter(also | Q(pk__in=viewable.values("pk"))) if isinstance(also, Q) else viewable


def _grant_sentence(line: RecordText) -> str:
    text = str(capfirst(line.gives)) if line.record.permission else f"{line.target}: {line.gives}"
    if line.condition:
        text = _("%(grant)s, where %(condition)s") % {"grant": text, "condition": line.condition}
    if (ends := line.record.expires) is not None:
        when = formats.localize(timezone.localtime(ends) if timezone.is_aware(ends) else ends)
        text = _("%(grant)s, until %(when)s") % {"grant": text, "when": when}
    return text
