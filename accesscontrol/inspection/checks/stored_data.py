"""The system checks that compare policies with stored records and roles.

Django lets them read the database only under `migrate` and `check --database`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from django.contrib.contenttypes.models import ContentType
from django.core import checks
from django.db import connections, router
from django.db.models import Model

from accesscontrol.exceptions import InvalidInput, unknown
from accesscontrol.granting import child_rows
from accesscontrol.granting.cleanup import changed_keys, lost_teams
from accesscontrol.inspection.checks.messages import Messages, warning
from accesscontrol.inspection.checks.spelling import nearest
from accesscontrol.internals.migrations import stored_columns
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.row_keys import key_column
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.lookups import stored_conditions
from accesscontrol.policy.lookups.paths import stays_on_row
from accesscontrol.policy.registry import registry
from accesscontrol.policy.rules import HasRole, leaves
from accesscontrol.policy.validation import problems


def stored_problems(using: str) -> Iterator[str]:
    """A message for each field or condition of a stored grant or restriction that no longer fits its model."""
    tables = connections[using].introspection.table_names()
    for record in (Grant, Restriction):
        if not router.allow_migrate_model(using, record) or record._meta.db_table not in tables:
            continue
        rows: Any = record._base_manager.using(using).order_by()
        columns = ["content_type", "condition", *(["field"] if record is Grant else [])]
        for kind, condition, *field in rows.filter(content_type__isnull=False).values_list(*columns).distinct():
            model = ContentType.objects.db_manager(using).get_for_id(kind).model_class()
            policy = None if model is None else registry.find(model)
            if policy is None or problems(policy):
                continue
            subject = f"A stored {record._meta.model_name} on {policy.label}"
            if field and field[0] not in ("", ALL_FIELDS, *policy.own_protected):
                yield f"{subject} names the field {field[0]!r}, which is not a protected field."
            try:
                if condition is not None:
                    stored_conditions.decode(policy, condition)
            except InvalidInput as error:
                yield f"{subject} has a condition that no longer compiles: {error}"


def check_stored(databases: Sequence[str] | None = None, **kwargs: Any) -> Messages:
    """Warn of stored grants and restrictions that no longer fit their model (W002)."""
    # Warnings, since an error here would stop the very migration that repairs them.
    hint = "Such a grant gives nothing, and such a restriction denies. Edit or delete it."
    return [
        checks.Warning(message, hint=hint, id="accesscontrol.W002")
        for using in databases or ()
        for message in stored_problems(using)
    ]


def check_targets(databases: Sequence[str] | None = None, **kwargs: Any) -> Messages:
    """Warn of grants and assignments whose team is lost, or whose row is named by an old key or class (W002)."""
    found: Messages = []
    for using in databases or ():
        tables = connections[using].introspection.table_names()
        for record in (Grant, Assignment):
            if not router.allow_migrate_model(using, record) or record._meta.db_table not in tables:
                continue
            for policy, _records in changed_keys.misplaced(record, using):
                message = (
                    f"A stored {record._meta.model_name} on {policy.label} has a key of another type than its model."
                )
                found.append(warning("W002", message, "It gives nothing. Run manage.py access_sweep after migrate."))
            for whose in dict.fromkeys(each.whose for each in lost_teams.find(record, using)):
                message = f"There are stored {record._meta.model_name}s of {whose}."
                hint = "Run manage.py access_sweep after migrate, before a new team can take them over."
                found.append(warning("W002", message, hint))
            for policy, child in _on_rows_of_children(record, using):
                message = (
                    f"A stored {record._meta.model_name} on {policy.label} is on a row that the policy of "
                    f"{child.label} decides."
                )
                found.append(warning("W002", message, "It gives nothing on that row. Take it away and give it again."))
    return found


def _on_rows_of_children(record: type[Model], using: str) -> Iterator[tuple[BoundPolicy, BoundPolicy]]:
    for policy in registry:
        family = [policy, *policy.children]
        if not policy.children or any(problems(each) or not _is_migrated(each.model) for each in family):
            continue
        column, meta = key_column(policy.key), policy.model._meta
        records = record._base_manager.using(using).filter(
            content_type__app_label=meta.app_label, content_type__model=meta.model_name, **{f"{column}__isnull": False}
        )
        keys = list(records.order_by().values_list(column, flat=True).distinct())
        for child, _keys in child_rows.by_child(policy, keys):
            # A child whose `parent` is its parent class is covered by the roles that are assigned there.
            if record is Grant or not any(above is policy and stays_on_row(hops) for hops, above in child.lineage):
                yield policy, child


def _is_migrated(model: type[Model]) -> bool:
    """Whether the model's table has its key column. The checks run before `migrate` does."""
    return model._meta.pk.column in stored_columns(connections[router.db_for_write(model)], model._meta.db_table)


def check_roles(databases: Sequence[str] | None = None, **kwargs: Any) -> Messages:
    """Warn of a role in `has_role()`, `role_rules` or `creator_role` that is neither declared nor stored (W003)."""
    valid = [policy for policy in registry if not problems(policy)]
    declared = {slug for policy in valid for slug in policy.declared.default_roles}
    named = [(policy, "creator_role", policy.declared.creator_role) for policy in valid]
    named += [(policy, "role_rules", slug) for policy in valid for slug in policy.declared.role_rules]
    named += [
        (policy, "has_role()", leaf.slug)
        for policy in valid
        for *_, rule in policy.declared_rules()
        for leaf in leaves(rule)
        if isinstance(leaf, HasRole)
    ]
    wanted = [
        (policy, use, slug) for policy, use, slug in dict.fromkeys(named) if slug is not None and slug not in declared
    ]
    found: Messages = []
    for using in (databases or ()) if wanted else ():
        tables = connections[using].introspection.table_names()
        if router.allow_migrate_model(using, Role) and Role._meta.db_table in tables:
            existing = declared.union(Role.objects.using(using).values_list("slug", flat=True))
            found += [
                checks.Warning(
                    f"{use} on {policy.label} names a role that does not exist. {unknown('role', slug, existing)}",
                    hint="Add the role to a policy's default_roles, or create it.",
                    obj=policy.model,
                    id="accesscontrol.W003",
                )
                for policy, use, slug in wanted
                if slug not in existing
            ]
    return found


def check_limiting_roles(databases: Sequence[str] | None = None, **kwargs: Any) -> Messages:
    """Without a database, warn of a role that may limit access and looks like a misspelt default role (W003).

    Nothing more can be told without the stored roles.
    """
    valid = [] if databases else [policy for policy in registry if not problems(policy)]
    declared = {slug for policy in valid for slug in policy.declared.default_roles}
    named = [
        (policy, "has_role()", leaf.slug)
        for policy in valid
        for attribute, _action, rule in policy.declared_rules()
        for leaf in leaves(rule, negated=None if attribute == "require" else True)
        if isinstance(leaf, HasRole)
    ]
    named += [(policy, "role_rules", slug) for policy in valid for slug in policy.declared.role_rules]
    return [
        checks.Warning(
            f"{use} on {policy.label} names {slug!r}, which is no default role. Did you mean {meant!r}?",
            hint="Correct it, or add the role to a policy's default_roles. An empty list of actions will do.",
            obj=policy.model,
            id="accesscontrol.W003",
        )
        for policy, use, slug in dict.fromkeys(named)
        if slug not in declared and (meant := nearest(slug, declared))
    ]
