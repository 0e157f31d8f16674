"""Serves the searches of the admin's autocomplete widgets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from django.apps import apps
from django.contrib.admin import ModelAdmin
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.core.exceptions import PermissionDenied
from django.db.models import Model
from django.http import Http404, HttpRequest, JsonResponse

from accesscontrol.admin.forms import mixed_choices
from accesscontrol.admin.forms import picker_choices as choices
from accesscontrol.admin.forms.mixed_choices import MixedChoices
from accesscontrol.admin.forms.picker_choices import MAX_PAGES, PAGE_SIZE, TARGETS, Choices
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.engine.access import access, engine_of
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing.condition_fields import fields_for
from accesscontrol.models import Actor, Assignment, Grant, Membership, Realm, Restriction, Role
from accesscontrol.policy.registry import registry


def _needed(model: type[Model], purpose: str) -> list[type[Model]]:
    """The models, one of which a user of this picker must be able to manage. Empty if there is no such picker."""
    if purpose in TARGETS:
        return [TARGETS[purpose]] if has_policy(model) and not registry.get(model).has_target else []
    if purpose == choices.RELATED and model in (get_user_model(), Group):
        return [Grant, Assignment, Membership]
    if (purpose, model) == (choices.ROLE_TO_GIVE, Role) or (
        purpose == choices.RELATED and model in (Role, Realm, Actor)
    ):
        return [model, Grant, Assignment, Membership]
    others: dict[tuple[str, type[Model]], list[type[Model]]] = {
        (choices.ROLE_TO_RESTRICT, Role): [Restriction],
        (mixed_choices.TEAM, MixedChoices.model): [Grant, Assignment],
        (mixed_choices.TENANT, MixedChoices.model): [Grant, Role],
        (mixed_choices.VALUE, MixedChoices.model): [Grant, Restriction],
    }
    return others.get((purpose, model), [])


def _requested(admin: ModelAdmin[Any], request: HttpRequest) -> Choices | MixedChoices:
    """The choices named by the parameters that Django's autocomplete script sends.

    Raises `Http404` if no picker has those parameters, and `PermissionDenied` if the user could not use the picker.
    """
    try:
        model = apps.get_model(request.GET["app_label"], request.GET["model_name"])
        purpose, _colon, about = request.GET["field_name"].partition(":")
    except LookupError as error:
        raise Http404 from error
    if not (needed := _needed(model, purpose)):
        raise Http404
    if not engine_of(access(request)).could_allow_any((it, action) for it in needed for action in user_input.MANAGING):
        raise PermissionDenied
    if about or purpose == mixed_choices.VALUE:
        return _about(admin, request, purpose, *about.partition(":")[::2])
    own: dict[str, Callable[..., Choices | MixedChoices]] = {
        mixed_choices.TEAM: mixed_choices.TeamChoices,
        mixed_choices.TENANT: mixed_choices.TenantChoices,
        choices.ROLE_TO_RESTRICT: choices.RestrictableChoices,
    }
    if purpose in own:
        return own[purpose](admin, request)
    return Choices(admin, request, registry.get(model).model if purpose in TARGETS else model, purpose)


def _about(admin: ModelAdmin[Any], request: HttpRequest, purpose: str, label: str, name: str) -> Choices | MixedChoices:
    """The roles for one row of a model, or the values for one of its fields."""
    try:
        policy = user_input.policy_named(label)
        if purpose == choices.ROLE_TO_GIVE:
            return choices.RoleChoices(admin, request, user_input.target_row(access(request), Assignment, policy, name))
    except InvalidInput as error:
        raise Http404 from error
    field = next((each for each in fields_for(access(request), policy) if each.name == name), None)
    if purpose != mixed_choices.VALUE or field is None:
        raise Http404
    return mixed_choices.ValueChoices(admin, request, policy, field)


def choices_view(admin: ModelAdmin[Any], request: HttpRequest) -> JsonResponse:
    """Answer a picker's search with a page of rows, in the JSON format of Django's own autocomplete view."""
    source, text = _requested(admin, request), request.GET.get("page", "1")
    page = int(text) if text.isdecimal() and len(text) < 5 and int(text) else 1
    rows = source.search(request.GET.get("term", "")[:200].strip(), page * PAGE_SIZE + 1) if page <= MAX_PAGES else []
    results = [
        {"id": source.value_of(row), "text": source.label(row)}
        for row in rows[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]
    ]
    return JsonResponse({"results": results, "pagination": {"more": len(rows) > page * PAGE_SIZE and page < MAX_PAGES}})
