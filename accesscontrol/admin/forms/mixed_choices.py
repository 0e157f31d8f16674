"""What the pickers offer that are not over one model: teams, tenants, and the values in a condition."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.contrib.admin import ModelAdmin
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from accesscontrol.admin.forms.picker_choices import Choices
from accesscontrol.granting import teams
from accesscontrol.granting.delegation.realm_isolation import tenant_policies
from accesscontrol.managing import condition_text, visible_names
from accesscontrol.managing.condition_fields import ConditionField
from accesscontrol.models import Grant
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.registry import registry

#: What is picked: a team to give to, a tenant, or a value in a condition.
TEAM, TENANT, VALUE = "team", "tenant", "value"
#: What is posted for "the user themselves".
THEMSELVES = "$me"


def posted_as(row: Model) -> str:
    """How a picker over several models posts a team or a tenant: as `app_label.model:key`."""
    policy = registry.get(type(row))
    policy = policy.tenant or policy.team or policy
    return f"{policy.label.lower()}:{getattr(row, policy.key.attname)}"


class MixedChoices:
    """Like `Choices`, for the rows of several models in one picker."""

    # Django's autocomplete script has to send some model.
    model: type[Model] = Grant
    purpose: str
    kind: str
    by_model: dict[str, Choices]
    admin: ModelAdmin[Any]

    def value_of(self, row: Any) -> str:
        return posted_as(row)

    def label(self, row: Any) -> str:
        return f"{visible_names.model_name(type(row))}: {row}"

    def get(self, texts: Iterable[Any]) -> list[Any]:
        parts = (str(text).partition(":") for text in texts)
        return [row for name, _colon, key in parts if name in self.by_model for row in self.by_model[name].get([key])]

    def search(self, term: str, limit: int) -> list[Any]:
        return [row for source in self.by_model.values() for row in source.search(term, limit)][:limit]


class TeamChoices(MixedChoices):
    """The teams that the request may view."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest) -> None:
        self.admin, self.purpose, self.kind = admin, TEAM, _("team")
        self.by_model = {each.label.lower(): Choices(admin, request, each.model) for each in teams.team_policies()}


class TenantChoices(MixedChoices):
    """The tenants that the request may view, or whose grants it may manage."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest) -> None:
        self.admin, self.purpose, self.kind = admin, TENANT, _("tenant")
        self.by_model = {each.label.lower(): Choices(admin, request, each.model, "grant") for each in tenant_policies()}

    def label(self, row: Any) -> str:
        return str(row)


class _ValueRows(Choices):
    def __init__(
        self, admin: ModelAdmin[Any], request: HttpRequest, policy: BoundPolicy, field: ConditionField
    ) -> None:
        super().__init__(admin, request, field.field.related_model)
        self.policy, self.path = policy, field.name

    def _rows(self) -> Any:
        return condition_text.values_known(self.access, self.policy, self.path, self.model)


class ValueChoices(MixedChoices):
    """The visible rows that a relation in a condition can be compared with, and for users "the user themselves"."""

    def __init__(
        self, admin: ModelAdmin[Any], request: HttpRequest, policy: BoundPolicy | None, field: ConditionField | None
    ) -> None:
        self.admin, self.purpose = admin, f"{VALUE}:{policy and policy.label.lower()}:{field and field.name}"
        self.source = None
        if policy is not None and field is not None and field.field.is_relation:
            self.source = _ValueRows(admin, request, policy, field)
        self.kind, self.own = (
            self.source.kind if self.source else "",
            [THEMSELVES] if field and field.kind == "user" else [],
        )

    def value_of(self, row: Any) -> str:
        return THEMSELVES if row == THEMSELVES else str(row.pk)

    def label(self, row: Any) -> str:
        return _("the user themselves") if row == THEMSELVES else visible_names.label(row)

    def get(self, texts: Iterable[Any]) -> list[Any]:
        wanted = list(texts)
        return [each for each in self.own if each in wanted] or (self.source.get(wanted) if self.source else [])

    def search(self, term: str, limit: int) -> list[Any]:
        own = [each for each in self.own if term.casefold() in self.label(each).casefold()]
        return [*own, *(self.source.search(term, limit) if self.source else ())][:limit]
