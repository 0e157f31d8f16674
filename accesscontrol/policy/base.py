"""`Policy`, the class that applications subclass for each protected model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

from django.db.models import Model

from accesscontrol.policy.rules import Rule


class Versions(NamedTuple):
    """Says that a model's rows are past versions of the rows of `original`, whose policy therefore decides them."""

    original: type[Model]
    #: The field that holds the original row's key.
    key: str
    #: The field and the value that mark the version which was written when its row was deleted.
    deletion: tuple[str, str] | None = None
    #: The original's field, if the rows hold the values of that one alone.
    field: str | None = None


class Policy:
    """Who may do what to the rows of one model. With no attributes set, stored grants alone decide."""

    #: Custom actions and their bits: powers of two from 32 to 2**51.
    actions: ClassVar[Mapping[str, int]] = {}
    #: The name of a foreign key, or several. A role assigned on a row covers every row below it.
    parent: ClassVar[str | Sequence[str] | None] = None
    #: Whether each row is a wall, as a `Realm` is, around itself and all below it. It needs `members`.
    tenant: ClassVar[bool] = False
    #: A path to users, or a rule. It makes each row a team, which can be given grants and roles.
    members: ClassVar[str | Rule | None] = None
    #: The path to other teams whose members count too, to any depth, or several such paths.
    subteams: ClassVar[str | Sequence[str] | None] = None
    #: Maps a role's slug to a rule. Where it holds, the user has the role as if it were assigned on that row.
    role_rules: ClassVar[Mapping[str, Rule]] = {}
    #: The path to `Realm`, or to a model with `tenant`. Inherited through `parent` when not set.
    realm: ClassVar[str | None] = None
    #: Whether rows without a realm are exempt from the realm check, rather than hidden. Inherited with `realm`.
    realm_optional: ClassVar[bool | None] = None
    #: Maps an action (or "*") to its rule, for signed-in principals. The default is `granted()`.
    rules: ClassVar[Mapping[str, Rule]] = {}
    #: Maps an action to a rule that allows it to anyone, signed in or not, across realms.
    public: ClassVar[Mapping[str, Rule]] = {}
    #: Maps an action (or "*") to a rule that must also hold.
    require: ClassVar[Mapping[str, Rule]] = {}
    #: The rule for the new state of an updated row. The default is the `change` rule.
    after_change: ClassVar[Rule | None] = None
    #: Fields that need a field grant or a field rule, or "__all__".
    protected_fields: ClassVar[Sequence[str] | str] = ()
    #: Rules for protected fields, as `{field: {action: rule}}`.
    field_rules: ClassVar[Mapping[str, Mapping[str, Rule]]] = {}
    #: Relation paths that stored conditions may use.
    condition_paths: ClassVar[Sequence[str]] = ()
    #: Maps a role's slug to its actions on this model, "*", and named permissions. `migrate` stores them.
    default_roles: ClassVar[Mapping[str, Sequence[str]]] = {}
    #: The slug of the role that a user gets on a row that they create through a guarded write.
    creator_role: ClassVar[str | None] = None
    #: Foreign keys whose row takes these with it when it is deleted, without `delete` on them.
    deleted_with: ClassVar[Sequence[str]] = ()
    #: Whether superusers are allowed everything. The default is the setting `SUPERUSER_BYPASS`.
    superuser_bypass: ClassVar[bool | None] = None
    #: What Django's model permissions do: "grant", "require" or "ignore". The default is `DJANGO_PERMISSIONS`.
    django_permissions: ClassVar[str | None] = None
    #: Set only on the policies that this package derives for tables of history.
    _versions: ClassVar[Versions | None] = None
