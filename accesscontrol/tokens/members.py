"""Finds the user that a token's subject names, or creates one if the realm allows it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from typing import Any
from uuid import UUID, uuid4

from django.contrib.auth import get_user_model
from django.db import IntegrityError, models, transaction
from django.utils.module_loading import import_string

from accesscontrol.conf import settings
from accesscontrol.models import Membership, Realm
from accesscontrol.models.records import primary_database
from accesscontrol.policy.lookups.paths import Field
from accesscontrol.tokens.errors import UnknownSubject, UserNotCreated

__all__ = ["create_user"]

logger = logging.getLogger("accesscontrol")


def create_user(realm: Realm, claims: Mapping[str, Any]) -> Any:
    """Create a user with no password, a random name, and a random value in each other column that must be unique.

    It is the default for the `CREATE_USER` setting. Nothing is copied from the claims, which could name someone else.
    """
    model: Any = get_user_model()
    user, name = model(), model._meta.get_field(model.USERNAME_FIELD)
    if isinstance(name, models.CharField | models.TextField):
        setattr(user, name.attname, _random_value(name, f".{realm.slug}"))
    for names, nulls_differ in _unique_sets(model):
        fields = [field for field in model._meta.concrete_fields if names & {field.name, field.attname}]
        _make_distinct(user, fields, nulls_differ)
    user.set_unusable_password()
    user.save()
    return user


def _make_distinct(user: models.Model, fields: list[Field], nulls_differ: bool) -> None:
    """Set empty fields that are unique together to NULL or a random value, so they cannot clash with another user's."""
    empty = [field for field in fields if _is_empty(user, field)]
    nullable = [field for field in empty if field.null]
    if nullable and nulls_differ:
        setattr(user, nullable[0].attname, None)
    elif not any(field.unique and field not in empty for field in fields):
        for field in empty:
            if isinstance(field, models.CharField | models.TextField | models.UUIDField):
                setattr(user, field.attname, _random_value(field))


def _is_empty(user: models.Model, field: Field) -> bool:
    value = getattr(user, field.attname)
    return (field.db_default if hasattr(value, "resolve_expression") else value) in ("", None)


def _random_value(field: Field, suffix: str = "") -> UUID | str:
    value = uuid4()
    if isinstance(field, models.UUIDField):
        return value
    if isinstance(field, models.EmailField | models.URLField):
        # The domain `invalid` is reserved, so nothing sent there reaches anyone.
        form = "{}@users.invalid" if isinstance(field, models.EmailField) else "https://users.invalid/{}"
        return form.format(value.hex[: (field.max_length or 255) - len(form.format(""))])
    return f"{value.hex}{suffix}"[: field.max_length]


def _unique_sets(model: type[models.Model]) -> Iterator[tuple[set[str], bool]]:
    """The names of each set of fields that must be unique, and whether rows may share NULL in them."""
    fields = model._meta.concrete_fields
    yield from (({field.name}, True) for field in fields if field.unique)
    for owner in dict.fromkeys([model, *(field.model for field in fields)]):
        yield from ((set(names), True) for names in owner._meta.unique_together)
        for constraint in owner._meta.constraints:
            if isinstance(constraint, models.UniqueConstraint):
                names = set(constraint.fields).union(*map(_field_names, constraint.expressions))
                # A condition on the same field, as in `~Q(email="")`, is how a model lets it stay empty.
                if names.isdisjoint(_field_names(constraint.condition)):
                    yield names, constraint.nulls_distinct is not False


def _field_names(node: Any) -> set[str]:
    """The fields that an expression or a `Q` reads."""
    if isinstance(node, tuple):
        return {node[0].partition("__")[0]}
    if isinstance(node, models.F):
        return {vars(node)["name"].partition("__")[0]}
    children = node.children if isinstance(node, models.Q) else getattr(node, "get_source_expressions", list)()
    return {name for child in children for name in _field_names(child)}


def _member(realm: int, subject: str) -> Any:
    found = Membership.objects.using(primary_database()).select_related("user").filter(realm=realm, subject=subject)
    # Compared again, since MySQL ignores trailing spaces.
    return next((membership.user for membership in found if membership.subject == subject), None)


def user_for(realm: int, claims: Mapping[str, Any], create: bool) -> Any:
    """The active member of the realm whom the `sub` claim names. With `create`, a missing one is created.

    Raises `UnknownSubject` if there is none, and `UserNotCreated` if the database refuses the new user.
    """
    user = _member(realm, claims["sub"])
    if user is None and create:
        # Read first: SQLite does not let a transaction that has read wait for another one's write.
        stored = Realm.objects.using(primary_database()).get(pk=realm)
        try:
            with transaction.atomic(using=primary_database()):
                user = import_string(settings.CREATE_USER)(stored, claims)
                Membership.objects.using(primary_database()).create(realm_id=realm, user=user, subject=claims["sub"])
        except IntegrityError as error:
            # If another request got there first, its user is the member, and this one's has been rolled back.
            user = _member(realm, claims["sub"])
            if user is None:
                logger.exception(
                    "The database refused a new user of the realm %r. CREATE_USER, now %r, must name a function "
                    "that fills in every required or unique column.",
                    stored.slug,
                    settings.CREATE_USER,
                )
                raise UserNotCreated("the database refused its user") from error
    if user is None or not user.is_active:
        raise UnknownSubject("no active member has this subject")
    return user
