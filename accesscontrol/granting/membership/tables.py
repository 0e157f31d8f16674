"""Finds the table that says who is in a team or a tenant, or who has a role by rule, from the policy's own rule."""

from __future__ import annotations

from typing import Any, NamedTuple

from django.db import models, router
from django.db.models import Model, QuerySet

from accesscontrol.models import Membership, Realm
from accesscontrol.policy import rules
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.me import Reference, me
from accesscontrol.policy.lookups.paths import Field, Hop, get_field, lookup_path
from accesscontrol.policy.members import MemberRule
from accesscontrol.policy.registry import registry


class MemberTable(NamedTuple):
    """A table whose rows tie a user to a row of `policy`."""

    policy: BoundPolicy
    model: type[Model]
    #: The foreign key to the policy's row.
    link: Any
    #: The column that holds the user's key.
    user: Any

    @property
    def is_account(self) -> bool:
        """Whether a row is the user or their profile. It then stays, and only `link` is set or cleared."""
        return bool(self.user.unique)

    @property
    def hop(self) -> Hop:
        return Hop(self.link, self.policy.model, self.link.target_field, relation=self.link)

    def rows_of(self, user: Model) -> QuerySet[Any]:
        """The user's rows, on the database that they are written to."""
        key = getattr(user, self.user.target_field.attname) if self.user.is_relation else user.pk
        return self.model._base_manager.using(router.db_for_write(self.model)).filter(**{self.user.attname: key})

    @property
    def other_columns(self) -> list[Field]:
        return [
            each for each in self.model._meta.concrete_fields if each not in (self.link, self.user, self.model._meta.pk)
        ]

    @property
    def inputs(self) -> list[Field]:
        """The columns that someone who adds a member has to fill in, or can choose from a list."""
        own = [] if self.is_account else [each for each in self.other_columns if each.editable and not each.is_relation]
        return [each for each in own if each.choices or needs_value(each)]


def needs_value(column: Field) -> bool:
    is_automatic = column.generated or not column.editable
    return not (is_automatic or column.null or column.blank or column.has_default() or column.has_db_default())


def all_tables() -> list[MemberTable]:
    """The tables of every `members` and `role_rules` entry, and that of realms. Those of tenants come first."""
    found = [table for source in registry.member_rules for table in tables_of(source)]
    return sorted(dict.fromkeys([_of_realms(), *found]), key=lambda table: table.policy.tenant is None)


def table_for(tenant: BoundPolicy) -> MemberTable | None:
    """The table in which a member is added to a tenant of this model, if its `members` names one."""
    if tenant.model is Realm:
        return _of_realms()
    sources = (each for each in registry.member_rules if each.policy is tenant and each.role is None)
    return next((table for source in sources for table in tables_of(source)), None)


def _of_realms() -> MemberTable:
    return MemberTable(registry.get(Realm), Membership, get_field(Membership, "realm"), get_field(Membership, "user"))


def tables_of(source: MemberRule) -> list[MemberTable]:
    """The tables that the rule reaches in one step on its way to `me`, and that hold nothing but that tie."""
    leaves = (leaf for leaf in rules.own_leaves(source.rule, negated=False) if isinstance(leaf, rules.Where))
    found = []
    for lookup in (each for leaf in leaves for each in rules.lookups_in(leaf.condition) if isinstance(each, tuple)):
        if not isinstance(lookup[1], Reference) or lookup[1] not in (me, me.pk, me.id):
            continue
        path = lookup_path(source.policy.model, lookup[0])
        if len(path.hops) == 1 and not path.hops[0].forward and not path.opaque and path.suffix == ("exact",):
            table = MemberTable(source.policy, path.hops[0].model, path.hops[0].remote, path.column)
            found += [table] if _holds_only_ties(table, source) else []
    return list(dict.fromkeys(found))


def _holds_only_ties(table: MemberTable, source: MemberRule) -> bool:
    """Whether a row can go without losing anything else. A rule may as well lead through tasks or comments."""
    if table.is_account:
        return bool(table.link.null) and source.role is None
    if not table.user.is_relation or table.user.null:
        return False
    meta, pair = table.model._meta, {table.link.name, table.user.name}
    is_through = any(each.remote_field.through is table.model for each in table.policy.model._meta.many_to_many)
    unique = [
        *meta.unique_together,
        *(each.fields for each in meta.constraints if isinstance(each, models.UniqueConstraint)),
    ]
    is_unique = pair in map(set, unique)
    if meta.auto_created or is_through or (is_unique and source.role is None):
        return True
    has_content = any(
        isinstance(it, models.TextField | models.FileField | models.JSONField) for it in table.other_columns
    )
    return not has_content and (is_unique or not any(needs_value(it) and not it.choices for it in table.other_columns))
