"""What `migrate` keeps equal to the code: the names of action bits, and the grants of default roles."""

from __future__ import annotations

from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError
from django.db import router, transaction
from django.db.models import QuerySet

from accesscontrol.granting import storage
from accesscontrol.models import Grant, Restriction, Role
from accesscontrol.models.grants import ActionBit
from accesscontrol.models.migrating import missing_columns, model_names
from accesscontrol.models.records import content_type_id
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.named_permissions import ESCALATE, MANAGER
from accesscontrol.policy.registry import registry
from accesscontrol.trail import recording

_NEEDED = (ContentType, ActionBit, Grant, Restriction, Role)


def after_migrate(using: str, **kwargs: Any) -> None:
    # `migrate` may have stopped short of our tables.
    if all(router.allow_migrate_model(using, each) and missing_columns.has_table(each, using) for each in _NEEDED):
        # After a flush the cache names rows that are gone, and the receiver that clears it may come after this one.
        ContentType.objects.clear_cache()
        # What the code declares has its history in version control.
        with transaction.atomic(using=using), recording.paused():
            # `flush` sends the signal too, without a plan.
            kinds = _content_types(using, model_names.pending(using) if "plan" in kwargs else [])
            _record_bits(using, kinds)
            _sync_roles(using, kinds)


def create_early(slug: str, using: str) -> None:
    """Make one default role with its grants, for a data migration that names it before `migrate` has ended."""
    with transaction.atomic(using=using), recording.paused():
        named = [policy for policy in registry if slug in policy.declared.default_roles]
        _sync_roles(using, {policy: content_type_id(policy.model, using) for policy in named}, slug)


def _content_types(using: str, pending: list[model_names.Step]) -> dict[BoundPolicy, int]:
    """Without the models that are still to be created under a name which another has to give up first."""
    given_up = {step.old for step in pending}
    return {
        policy: model_names.content_type_before(policy.model, pending, using).pk
        for policy in registry
        if model_names.name_before(policy.model, pending) or model_names.name_of(policy.model) not in given_up
    }


def _using_bit(using: str, kind: int, bit: int) -> list[QuerySet[Any]]:
    """The grants and restrictions, other than those from code, whose masks have the bit."""
    stored: list[QuerySet[Any]] = [Grant.objects.filter(from_code=False), Restriction.objects.all()]
    return [storage.having(records.using(using).filter(content_type_id=kind), bit) for records in stored]


def _record_bits(using: str, kinds: dict[BoundPolicy, int]) -> None:
    recorded = {(entry.content_type_id, entry.bit): entry for entry in ActionBit.objects.using(using)}
    for policy, kind in kinds.items():
        declared = {bit: name for name, bit in policy.declared.actions.items()}
        for entry in [entry for entry in recorded.values() if entry.content_type_id == kind]:
            name = declared.get(entry.bit)
            # A bit whose action is gone keeps its record, so that a later action cannot inherit its grants.
            if name == entry.name or (name is None and entry.name not in policy.bits):
                continue
            if any(records.exists() for records in _using_bit(using, kind, entry.bit)):
                raise CommandError(_instructions(policy, entry, name))
            del recorded[kind, entry.bit]
            entry.delete()
        new = [ActionBit(content_type_id=kind, bit=bit, name=name) for bit, name in declared.items()]
        ActionBit.objects.using(using).bulk_create([entry for entry in new if (kind, entry.bit) not in recorded])


def _instructions(policy: BoundPolicy, entry: ActionBit, name: str | None) -> str:
    command = f"manage.py access_action {policy.model._meta.label_lower} {entry.name}"
    now = f"calls it {name!r}" if name else f"gives {entry.name!r} the bit {policy.bits[entry.name]}"
    lines = [
        f"Stored grants use bit {entry.bit} of {policy.label} as {entry.name!r}, but the policy now {now}.",
        f"- To keep them as they are, give {entry.name!r} the bit {entry.bit} again.",
        f"- If you renamed the action, run: {command} --rename" if name else "",
        f"- To take the action out of every grant and restriction, run: {command} --drop",
    ]
    return "\n".join(filter(None, lines))


def _sync_roles(using: str, kinds: dict[BoundPolicy, int], only: str | None = None) -> None:
    masks = {
        (slug, kind, ""): policy.mask(actions)
        for policy, kind in kinds.items()
        for slug, actions in policy.declared.default_roles.items()
    }
    wanted: dict[tuple[str, int | None, str], int] = {(MANAGER, None, ESCALATE): 0}
    wanted.update({key: mask for key, mask in masks.items() if mask})
    slugs = {slug for slug, *_ in (*masks, *wanted) if only in (None, slug)}
    wanted = {key: mask for key, mask in wanted.items() if key[0] in slugs}
    roles = Role.objects.using(using)
    absent = slugs - set(roles.values_list("slug", flat=True).filter(slug__in=slugs))
    roles.bulk_create(Role(slug=slug, name=slug.replace("-", " ").capitalize()) for slug in sorted(absent))

    grants = Grant.objects.using(using)
    stored = grants.filter(from_code=True).select_related("role")
    for grant in stored if only is None else stored.filter(role__slug=only):
        mask = wanted.pop((grant.role.slug if grant.role else "", grant.content_type_id, grant.permission), None)
        if mask is None:
            grant.delete()
        elif mask != grant.mask:
            grant.mask = mask
            grant.save()
    keys = dict(roles.filter(slug__in=slugs).values_list("slug", "pk"))
    grants.bulk_create(
        Grant(role_id=keys[slug], content_type_id=kind, permission=permission, mask=mask, from_code=True)
        for (slug, kind, permission), mask in wanted.items()
    )
