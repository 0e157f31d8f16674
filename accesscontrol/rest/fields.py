"""`ActionsField`, a serializer field that tells a client which actions the caller may perform on a row."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.db.models import Model, QuerySet
from rest_framework import serializers

from accesscontrol import internals
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.engine.access import Access, access
from accesscontrol.exceptions import ConfigurationError


class ActionsField(serializers.DictField):
    """The row's permission map, such as `{"view": true, "change": false, ...}`, with no query per row."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"source": "*", **kwargs, "child": serializers.BooleanField(), "read_only": True})
        self._maps: dict[int, tuple[Model, dict[str, bool]]] = {}

    def prepare_rows(self, principal: Access, rows: Iterable[Any]) -> None:
        """Work out the actions of a batch of rows that are about to be rendered, all at once."""
        stored = [row for row in rows if has_policy(type(row)) and row.pk is not None]
        # Model by model, since rows of two models may have the same key.
        for model in {type(row) for row in stored}:
            batch = [row for row in stored if type(row) is model]
            maps = principal.actions_for(batch)
            self._maps.update({id(row): (row, maps[row.pk]) for row in batch})

    def to_representation(self, value: Any) -> Any:
        row = internals.unwrap(value)
        if not isinstance(row, Model):
            return {}
        if id(row) not in self._maps:
            if "request" not in self.context:
                raise ConfigurationError("ActionsField needs the request in its serializer's context.")
            caller, listed = access(self.context["request"]), self.parent.parent
            siblings = listed.instance if isinstance(listed, serializers.ListSerializer) else None
            if isinstance(siblings, list | QuerySet) and self.source == "*":
                self.prepare_rows(caller, siblings)
            if id(row) not in self._maps:
                return caller.actions(row)
        return self._maps[id(row)][1]
