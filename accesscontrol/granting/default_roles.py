"""After `migrate`, stores what the policies declare: their default roles, and the name of each action's bit."""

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
from accesscontrol.models.records import Record, content_type_id
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.default_roles import declared_roles
from accesscontrol.policy.named_permissions import ESCALATE, MANAGER
from accesscontrol.policy.registry import registry
from accesscontrol.trail import recording

_REQUIRED_MODELS = (ContentType, ActionBit, Grant, Restriction, Role)


def after_migrate(using: str, **kwargs: Any) -> None:
    """The `post_migrate` receiver. Raises `CommandError` if a bit that stored records use has changed its meaning."""
    # `migrate` may have stopped short of our tables.
    if all(
        router.allow_migrate_model(using, each) and missing_columns.has_table(each, using) for each in _REQUIRED_MODELS
    ):
        # After a flush the cache holds deleted content types, and the receiver that clears it may run after this one.
        ContentType.objects.clear_cache()
        # No audit events: what the code declares has its history in version control.
        with transaction.atomic(using=using), recording.paused():
            # `flush` sends the signal too, without a plan.
            type_ids = _content_types(using, model_names.pending(using) if "plan" in kwargs else [])
            _sync_action_bits(using, type_ids)
            _sync_roles(using, type_ids)


def create_early(slug: str, using: str) -> None:
    """Create one default role with its grants, for a data migration that names it before `migrate` has ended."""
    with transaction.atomic(using=using), recording.paused():
        named = [policy for policy in registry if slug in policy.declared.default_roles]
        _sync_roles(using, {policy: content_type_id(policy.model, using) for policy in named}, slug)


def _content_types(using: str, pending: list[model_names.Step]) -> dict[BoundPolicy, int]:
    """Return the content type id of each policy's model.

    A model is left out if it is still to be created, under a name that another model has to give up first.
    """
    given_up = {step.old for step in pending}
    return {
        policy: model_names.content_type_before(policy.model, pending, using).pk
        for policy in registry
        if model_names.name_before(policy.model, pending) or model_names.name_of(policy.model) not in given_up
    }


def _records_with_bit(using: str, type_id: int, bit: int) -> list[QuerySet[Record]]:
    """Return the grants and restrictions whose masks have the bit, except the grants of default roles."""
    stored: list[QuerySet[Any]] = [Grant.objects.filter(from_code=False), Restriction.objects.all()]
    return [storage.with_any_bit(records.using(using).filter(content_type_id=type_id), bit) for records in stored]


def _sync_action_bits(using: str, type_ids: dict[BoundPolicy, int]) -> None:
    """Make the `ActionBit` rows match the actions that the policies declare."""
    recorded = {(entry.content_type_id, entry.bit): entry for entry in ActionBit.objects.using(using)}
    for policy, type_id in type_ids.items():
        declared = {bit: name for name, bit in policy.declared.actions.items()}
        for entry in [entry for entry in recorded.values() if entry.content_type_id == type_id]:
            name = declared.get(entry.bit)
            # A removed action keeps its `ActionBit`, so that a later action cannot inherit its grants.
            action_removed = name is None and entry.name not in policy.bits
            if name == entry.name or action_removed:
                continue
            if any(records.exists() for records in _records_with_bit(using, type_id, entry.bit)):
                raise CommandError(_changed_bit_message(policy, entry, name))
            del recorded[type_id, entry.bit]
            entry.delete()
        new = [ActionBit(content_type_id=type_id, bit=bit, name=name) for bit, name in declared.items()]
        ActionBit.objects.using(using).bulk_create([entry for entry in new if (type_id, entry.bit) not in recorded])


def _changed_bit_message(policy: BoundPolicy, entry: ActionBit, name: str | None) -> str:
    command = f"manage.py access_action {policy.model._meta.label_lower} {entry.name}"
    now = f"calls it {name!r}" if name else f"gives {entry.name!r} the bit {policy.bits[entry.name]}"
    lines = [
        f"Stored grants use bit {entry.bit} of {policy.label} as {entry.name!r}, but the policy now {now}.",
        f"- To keep them as they are, give {entry.name!r} the bit {entry.bit} again.",
        f"- If you renamed the action, run: {command} --rename" if name else "",
        f"- To take the action out of every grant and restriction, run: {command} --drop",
    ]
    return "\n".join(filter(None, lines))


def _sync_roles(using: str, type_ids: dict[BoundPolicy, int], only: str | None = None) -> None:
    """Create the missing default roles and make their grants match the code; with `only`, just for that slug."""
    wanted: dict[tuple[str, int | None, str], int] = {(MANAGER, None, ESCALATE): 0}
    slugs = {MANAGER}
    for policy, type_id in type_ids.items():
        for slug, (mask, named) in declared_roles(policy).items():
            slugs.add(slug)
            wanted.update({(slug, type_id, ""): mask} if mask else {})
            wanted.update({(slug, None, name): 0 for name in named})
    slugs = {slug for slug in slugs if only in (None, slug)}
    wanted = {(slug, type_id, name): mask for (slug, type_id, name), mask in wanted.items() if slug in slugs}
    roles = Role.objects.using(using)
    absent = slugs - set(roles.values_list("slug", flat=True).filter(slug__in=slugs))
    roles.bulk_create(Role(slug=slug, name=slug.replace("-", " ").capitalize()) for slug in sorted(absent))

    grants = Grant.objects.using(using)
    stored = grants.filter(from_code=True).select_related("role")
    for grant in stored if only is None else stored.filter(role__slug=only):
        due = wanted.pop((grant.role.slug if grant.role else "", grant.content_type_id, grant.permission), None)
        if due is None:
            grant.delete()
        elif due != grant.mask:
            grant.mask = due
            grant.save()
    keys = dict(roles.filter(slug__in=slugs).values_list("slug", "pk"))
    grants.bulk_create(
        Grant(role_id=keys[slug], content_type_id=type_id, permission=permission, mask=mask, from_code=True)
        for (slug, type_id, permission), mask in wanted.items()
    )
