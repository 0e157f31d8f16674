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
    #: The name of a foreign key. A role assigned on a row covers every row below it.
    parent: ClassVar[str | None] = None
    #: The path to `Realm`. Inherited through `parent` when not set.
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
    #: Maps a role's slug to its actions on this model. `migrate` keeps the stored roles equal to it.
    default_roles: ClassVar[Mapping[str, Sequence[str]]] = {}
    #: The slug of the role that a user gets on a row that they create through a guarded write.
    creator_role: ClassVar[str | None] = None
    #: Set only on the policies that this package derives for tables of history.
    _versions: ClassVar[Versions | None] = None
