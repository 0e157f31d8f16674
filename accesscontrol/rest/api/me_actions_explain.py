"""The read-only routes `me/`, `actions/` and `explain/`: who am I, what may I do to these rows, and why?"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any
from urllib.parse import parse_qsl, urlencode

from django.http import QueryDict
from django.utils.translation import gettext as _
from rest_framework import exceptions, serializers
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.views import APIView

from accesscontrol import bypass
from accesscontrol.engine.access import access, engine_of
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.plan import nodes
from accesscontrol.engine.principal import TenantKey
from accesscontrol.exceptions import INVALID_TOKEN, InvalidInput, unknown
from accesscontrol.granting import user_input
from accesscontrol.models import Realm
from accesscontrol.models.records import primary_database
from accesscontrol.models.row_keys import canonical_text
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import own_fields
from accesscontrol.policy.lookups.paths import base_field
from accesscontrol.policy.registry import registry
from accesscontrol.rest import errors
from accesscontrol.rest.authentication import CHALLENGE
from accesscontrol.rest.request_checks import checks_of

MAX_IDS = 1000


class QuestionView(APIView):
    """Open to all, since each answer is only about the caller's own access.

    The handlers see the whole database, as the engine does, and ask it what the caller may be told.
    """

    permission_classes = ()

    def check_permissions(self, request: Request) -> None:
        # For the interceptors, and for errors with codes.
        checks_of(self, request)
        super().check_permissions(request)


class SignedInView(QuestionView):
    """For callers who are signed in. What each is told or may do, the engine decides."""

    def check_permissions(self, request: Request) -> None:
        super().check_permissions(request)
        if request.method != "OPTIONS" and not access(request).principal.signed_in:
            raise errors.authentication_required()


def _names() -> serializers.ListField:
    return serializers.ListField(child=serializers.CharField())


class RowReferenceSerializer(serializers.Serializer[Any]):
    model = serializers.CharField()
    id = serializers.CharField()


class MeSerializer(serializers.Serializer[Any]):
    id = serializers.CharField()
    username = serializers.CharField()
    realm = serializers.CharField(allow_null=True, help_text="The realm that the caller is confined to.")
    realms = _names()
    tenants = RowReferenceSerializer(many=True, required=False)
    teams = RowReferenceSerializer(many=True, required=False)
    actors = _names()
    roles = _names()
    permissions = _names()
    models = serializers.DictField(child=_names(), help_text="For each model, the actions that some row could allow.")


def _tenants_and_teams(engine: Engine) -> dict[str, list[dict[str, str]]]:
    """The project's own tenants and teams that the principal is a member of, inside their wall."""
    found: dict[str, list[dict[str, str]]] = {"tenants": [], "teams": []}
    for policy in sorted(registry.teams, key=lambda each: each.label):
        if keys := engine.holdings.from_rules.teams.get(policy):
            inside = nodes.all_of(nodes.keys(policy.key, keys), engine.coverage.wall(policy))
            found["teams" if policy.tenant is None else "tenants"] += [
                {"model": policy.label.lower(), "id": canonical_text(key)}
                for key in sorted(engine.coverage.fetch(policy.model, policy.key, inside))
            ]
    return found


class MeView(QuestionView):
    """The caller, with the roles and named permissions that they hold everywhere or in their token's realm."""

    def get_authenticate_header(self, request: Request) -> str:
        """Always one, or DRF would answer 403."""
        challenges = (each.authenticate_header(request) for each in self.get_authenticators())
        return next(filter(None, challenges), CHALLENGE)

    def check_permissions(self, request: Request) -> None:
        super().check_permissions(request)
        principal = access(request).principal
        if request.method != "OPTIONS" and (not principal.signed_in or principal.inactive):
            raise errors.coded(exceptions.NotAuthenticated, INVALID_TOKEN)

    @bypass.unenforced
    def get(self, request: Request) -> Response:
        caller = access(request)
        engine = engine_of(caller)
        principal = engine.principal
        keys = [each for each in engine.coverage.realms() if not isinstance(each, TenantKey)]
        realms: dict[object, str] = dict(
            Realm.objects.using(primary_database()).filter(pk__in=keys).values_list("pk", "slug")
        )
        models = {
            policy.label.lower(): [action for action in policy.bits if caller.can_any(action, policy.model)]
            for policy in registry
        }
        body = {
            "id": principal.user.pk,
            "username": principal.user.get_username(),
            "realm": realms.get(principal.realm_id),
            "realms": sorted(realms.values()),
            "actors": sorted(engine.actors),
            "roles": sorted(slug for slug in engine.holdings.slugs.values() if caller.has_role(slug)),
            "permissions": sorted(name for name in named_permissions.labels if caller.has(name)),
            "models": {label: actions for label, actions in models.items() if actions},
            **(_tenants_and_teams(engine) if registry.teams else {}),
        }
        return Response(MeSerializer(body).data)


class ActionsView(QuestionView):
    """The permission map of each row in `?model=docs.document&id=1&id=2`. Hidden and missing rows allow nothing."""

    def setup(self, request: Any, *args: Any, **kwargs: Any) -> None:
        # Django's own parser stops at 1,000 fields, which 1,000 ids and a model exceed, and does not say why.
        parts = request.META.get("QUERY_STRING", "").split("&", MAX_IDS + 10)
        pairs = parse_qsl("&".join(parts[: MAX_IDS + 10]), keep_blank_values=True)
        self.ids = [value for name, value in pairs if name == "id"]
        self.too_many = len(self.ids) > MAX_IDS or len(parts) > MAX_IDS + 10
        request.GET = QueryDict(urlencode([pair for pair in pairs if pair[0] != "id"][:10]))
        super().setup(request, *args, **kwargs)

    @bypass.unenforced
    def get(self, request: Request) -> Response:
        if self.too_many:
            raise InvalidInput(_("Ask about at most 1,000 ids at a time."), "id")
        if not request.query_params.get("model"):
            raise InvalidInput(_("Name a model, as app_label.model."), "model")
        policy, caller = user_input.policy_named(request.query_params["model"]), access(request)
        prepare = base_field(policy.key).get_prep_value
        keys = {text: user_input.parse_key(policy, text, "id") for text in self.ids}
        rows = caller.prefilter("view", policy.model._default_manager.filter(pk__in=keys.values()))
        maps = {prepare(key): found for key, found in caller.actions_for(rows).items() if found["view"]}
        nothing = dict.fromkeys(policy.bits, False)
        return Response({text: maps.get(prepare(key), nothing) for text, key in keys.items()})


class QuestionSerializer(serializers.Serializer[Any]):
    model = serializers.CharField(max_length=201)
    id = serializers.CharField(max_length=255, trim_whitespace=False)
    action = serializers.CharField(max_length=150)
    field = serializers.CharField(max_length=150, required=False)
    user = serializers.CharField(max_length=255, required=False, help_text="A user's key. The default is the caller.")


class ExplainView(SignedInView):
    """Why a user may or may not perform an action on a row, for callers who may view the grants on that row."""

    @bypass.unenforced
    def get(self, request: Request) -> Response:
        question = QuestionSerializer(data=request.query_params)
        question.is_valid(raise_exception=True)
        asked, caller = question.validated_data, access(request)
        policy = user_input.policy_named(asked["model"])
        for name, valid in [("action", list(policy.bits)), ("field", [each.name for each in own_fields(policy.model)])]:
            if name in asked and asked[name] not in valid:
                raise InvalidInput(unknown(name, asked[name], valid, policy.label), name)
        row = user_input.visible_row(caller, policy, user_input.parse_key(policy, asked["id"], "id"))
        if row is None:
            raise errors.not_found(policy.model)
        # Before the user is looked up, so that only those who may ask can tell which users exist.
        explanation = caller.explain(asked["action"], row, asked.get("field"), to=caller)
        if "user" in asked:
            theirs = user_input.access_of(caller, asked["user"])
            explanation = theirs.explain(asked["action"], row, asked.get("field"), to=caller)
        return Response({"allowed": explanation.holds, "text": str(explanation), "steps": asdict(explanation)["steps"]})
