"""Signed identifiers: a view with `signed_ids` adds a `_ref` to each row, and wants it back to act on that row.

The `_ref` says which operation returned the row, and so what may be done with it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from time import time
from typing import Any

from django.core import signing
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.utils.translation import gettext as _
from rest_framework import exceptions
from rest_framework.generics import GenericAPIView
from rest_framework.request import Request

from accesscontrol import internals
from accesscontrol.conf import settings
from accesscontrol.enforcement.wrapping import overrides, wrap_with_twin
from accesscontrol.engine.access import Access
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.rest import errors
from accesscontrol.rest.exposure import crud_flags
from accesscontrol.rest.exposure.actors import actors_of, is_exposed
from accesscontrol.rest.exposure.url_parent import Parent, parent_of
from accesscontrol.rest.field_sources import item_of
from accesscontrol.rest.operations import Operation

HEADER = "X-Access-Ref"
MAX_LENGTH = 4096
_SALT = "accesscontrol.ref.1"


@dataclass(frozen=True)
class Ref:
    """The content of a signed identifier.

    It carries the actors and the CRUD flags of the operation that produced it, so that any process can check it.
    """

    model: str
    key: str
    user: str | None
    producer: str
    actors: list[str] | None
    flags: list[str]
    expires: int

    def sign(self) -> str:
        return signing.Signer(salt=_SALT).sign_object(astuple(self))

    def identifies(self, model: type[Model], key: Any) -> bool:
        """Whether it identifies the row of this model that has this key."""
        return (self.model, self.key) == _identity(model, key)


def _invalid() -> exceptions.APIException:
    message = _("The X-Access-Ref header must hold a current identifier of this row, issued to you.")
    return errors.coded(exceptions.ParseError, "INVALID_IDENTIFIER", message)


def _identity(model: Any, key: Any) -> tuple[str, str] | None:
    """The model label and key by which a `Ref` names a row, or None for a malformed key.

    A proxy or a multi-table child counts as the model that its policy is about.
    """
    policy = registry.find(model)
    meta = (policy.model if policy else model._meta.concrete_model)._meta
    try:
        return meta.label_lower, canonical_text(base_field(meta.pk).to_python(key))
    except (ValidationError, ValueError, TypeError):
        return None


def _user_key(access: Access) -> str | None:
    return canonical_text(access.principal.user.pk) if access.principal.signed_in else None


def read(text: str, access: Access) -> Ref:
    """Decode an identifier. Raises a 400 unless this project signed it, for this caller, and it has not expired."""
    try:
        if len(text) > MAX_LENGTH or not text.isascii():
            raise _invalid()
        ref = Ref(*signing.Signer(salt=_SALT).unsign_object(text))
    except signing.BadSignature:
        raise _invalid() from None
    if ref.expires <= time() or ref.user != _user_key(access):
        raise _invalid()
    return ref


class Identifiers:
    """Checks the signed identifier that one request brings, and adds one to each row of its response."""

    def __init__(self, operation: Operation, access: Access, model: Callable[[], type[Model]]) -> None:
        if not isinstance(operation.view, GenericAPIView):
            raise ConfigurationError(f"signed_ids needs a generic view or viewset, which {operation} is not part of.")
        self.operation = operation
        self.view: Any = operation.view
        self.access = access
        self.model = model
        self.presented: Ref | None = None
        self.parent: Parent | None = None
        wrap_with_twin(self.view, "get_serializer", self._get_serializer)

    def check(self, request: Request) -> None:
        """Raise unless the request has a valid identifier of its row or parent, where it needs one, and the flags."""
        operation, changes = self.operation, self.operation.changes
        if changes and not operation.on_row and not self._finds_its_row():
            # A bulk change would reach rows without their identifiers.
            raise _invalid()
        self.parent = None if operation.on_row or changes else parent_of(operation, self.model())
        if operation.on_row or changes or self.parent is not None:
            ref = self.presented = read(request.headers.get(HEADER, ""), self.access)
            if self.parent is None:
                self._require_same_row(ref)
            elif not any(ref.identifies(self.parent.hop.model, key) for key in self.parent.matching_keys()):
                raise _invalid()
            if ref.actors is not None and not is_exposed(self.access, ref.actors):
                message = _("This identifier came from an operation that is not open to you.")
                raise errors.coded(
                    exceptions.PermissionDenied, "ACCESS_DENIED_FOR_INSTANCE_OF_BOUND_OPERATION", message
                )
            crud_flags.require(crud_flags.needed_by(operation), ref.flags)
        crud_flags.check_own(operation, identified=self.presented is not None)

    def _finds_its_row(self) -> bool:
        """Whether the view is about one row that its URL does not name, such as the caller's profile."""
        routed = getattr(self.view, "action_map", None)
        lists = not {"list", "alist"}.isdisjoint(routed.values()) if routed else hasattr(self.view, "list")
        return not lists and overrides(self.view, GenericAPIView, "get_object")

    def _require_same_row(self, ref: Ref) -> None:
        """Refuse the request, now and whenever `get_object` runs, if its row is not the one that `ref` identifies."""

        def get_object(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            row = original(*args, **kwargs)
            if not ref.identifies(row.__class__, row.pk):
                raise _invalid()
            return row

        wrap_with_twin(self.view, "get_object", get_object)
        kwarg = self.view.lookup_url_kwarg or self.view.lookup_field
        if self.view.lookup_field not in ("pk", self.model()._meta.pk.name) or kwarg not in self.view.kwargs:
            self.view.get_object()
        elif not ref.identifies(self.model(), self.view.kwargs[kwarg]):
            raise _invalid()

    def _get_serializer(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        serializer = original(*args, **kwargs)
        wrap_with_twin(item_of(serializer), "to_representation", self._add_ref)
        if self.parent is not None and self.presented is not None:
            wrap_with_twin(serializer, "save", partial(self._save, serializer, self.parent, self.presented))
        return serializer

    def _save(self, serializer: Any, parent: Parent, ref: Ref, original: Callable[..., Any], **kwargs: Any) -> Any:
        """The body may name another parent than the URL does, and the identifier says nothing about that one."""
        given = serializer.validated_data
        for values in given if isinstance(given, list) else [given]:
            key = parent.key_in({**values, **kwargs})
            if key is not None and not ref.identifies(parent.hop.model, key):
                raise _invalid()
        return original(**kwargs)

    def _add_ref(self, original: Callable[[Any], Any], value: Any) -> Any:
        data, row = original(value), internals.unwrap(value)
        if isinstance(data, dict) and isinstance(row, Model) and (identity := _identity(type(row), row.pk)):
            # A row comes back with the identifier that fetched it, or fetching it would be a way to gain flags.
            ref = self.presented
            if ref is None or (ref.model, ref.key) != identity:
                operation, expires = self.operation, int(time() + settings.REF_MAX_AGE)
                held = crud_flags.produced_by(operation)
                ref = Ref(*identity, _user_key(self.access), str(operation), actors_of(operation), held, expires)
            data["_ref"] = ref.sign()
        return data
