"""The management API's serializers. They build records with the same code as `grant()`, `assign()` and the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.contrib.contenttypes.models import ContentType
from django.utils.translation import gettext_lazy as _
from rest_framework import serializers

from accesscontrol import bypass
from accesscontrol.engine.access import Access, access, engine_of
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import teams, tenant_limits, user_input
from accesscontrol.managing import offers, tenants
from accesscontrol.managing.roles import what_they_give
from accesscontrol.models import Assignment, Grant, Restriction, Role
from accesscontrol.models.records import Held, content_type_id, primary_database
from accesscontrol.models.tenants import stored_tenant, tenant_id
from accesscontrol.policy.registry import registry
from accesscontrol.rest.api import team_input

_OPTIONAL: dict[str, Any] = {"required": False, "allow_null": True}
# A text box, since a drop-down would list every user.
_TYPED: dict[str, Any] = {**_OPTIONAL, "style": {"base_template": "input.html"}}


class ModelLabelField(serializers.CharField):
    """Such as `docs.document`."""

    def __init__(self, column: str = "content_type_id", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.column = column

    def get_attribute(self, instance: Any) -> Any:
        if (key := getattr(instance, self.column)) is None:
            return None
        return ".".join(ContentType.objects.db_manager(primary_database()).get_for_id(key).natural_key())


@bypass.unenforced
def _slugs_of(keys: set[Any]) -> dict[Any, str]:
    return dict(Role.objects.using(primary_database()).filter(pk__in=keys - {None}).values_list("pk", "slug"))


class RoleSlugField(serializers.CharField):
    """A role can be named by someone who may not list roles; the cap decides whether they can give it."""

    _hidden_slugs: Mapping[Any, str] = {}

    def to_representation(self, value: Any) -> str:
        return str(value)

    def get_attribute(self, instance: Any) -> Any:
        if instance.role is not None or instance.role_id is None:
            return instance.role and instance.role.slug
        if instance.role_id not in self._hidden_slugs:
            page = self.root.instance if isinstance(self.root.instance, list) else []
            self._hidden_slugs = _slugs_of({record.role_id for record in (instance, *page)})
        return self._hidden_slugs[instance.role_id]

    def to_internal_value(self, data: Any) -> Any:
        slug = super().to_internal_value(data)
        if not user_input.roles_named(access(self.context["request"]), slug):
            # Without a suggestion, which would name a role.
            is_default = registry.is_default_role(slug)
            message = registry.missing_role_message(slug, ()) if is_default else _("There is no such role.")
            raise serializers.ValidationError(message, "does_not_exist")
        return slug


class TenantKeyField(serializers.CharField):
    """The key of a tenant. A realm can be named by its slug too."""

    def __init__(self) -> None:
        super().__init__(source="tenant_key", max_length=255, allow_blank=True, trim_whitespace=False, **_OPTIONAL)


def _chosen_tenant(caller: Access, values: Mapping[str, Any], stored: Any) -> Any:
    """The tenant that a request names, or None. A hidden one fails as a missing one does, unless `stored` has it."""
    if not (key := values.get("tenant_key")):
        return None
    label = values.get("tenant_model")
    if getattr(stored, "tenant_id", None) == (content_type_id(tenants.policy_named(label).model), key):
        return stored_tenant(stored.tenant_id)
    return tenants.chosen(caller, label, key)


class ExpiryField(serializers.DateTimeField):
    """A time, or a date for the end of that day."""

    def to_internal_value(self, value: Any) -> Any:
        try:
            return date.fromisoformat(value)
        except (TypeError, ValueError):
            return super().to_internal_value(value)


class _Names(list[str]):
    """A list that a form's text box shows as people would type it."""

    def __str__(self) -> str:
        return ", ".join(self)


class ActionNamesField(serializers.ListField):
    """A list of names. A form may give them in one box, with commas between."""

    child = serializers.CharField(max_length=150)
    initial = _Names()

    def to_representation(self, data: Any) -> Any:
        return _Names(data)

    def to_internal_value(self, data: Any) -> Any:
        names = super().to_internal_value(data)
        return [name for item in names for name in item.replace(",", " ").split()]


@contextmanager
def as_field_errors() -> Iterator[None]:
    """Report `InvalidInput` under the name that the request has for the argument."""
    try:
        yield
    except InvalidInput as error:
        name = user_input.field_name_of(error)
        raise serializers.ValidationError({name: [str(error)]} if name else str(error)) from error


class RecordSerializer(serializers.ModelSerializer[Any]):
    """Validation ends in `record`, which is unsaved."""

    #: The sources of the fields that name a holder.
    HOLDERS: tuple[str, ...] = ()
    build: Callable[..., list[Any]]

    @bypass.unenforced
    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        # DRF ignores unknown keys, and without one of these a grant would be wider than was meant.
        for mistaken, meant in [("condition", "where"), ("fields", "field")]:
            if meant in self.fields and self.initial_data.get(mistaken):
                raise serializers.ValidationError({mistaken: [_("Send this as “%s”.") % meant]})
        values = dict(attrs)
        if self.instance is not None and self.partial:
            # The record is built anew, so a PATCH takes what it leaves out from the stored one.
            new_holder = any(attrs.get(name) for name in self.HOLDERS)
            for name, field in self.fields.items():
                if not field.read_only and not (new_holder and field.source in self.HOLDERS):
                    related = isinstance(field, serializers.RelatedField)
                    stored = getattr(self.instance, name) if related else field.get_attribute(self.instance)
                    values.setdefault(str(field.source), stored)
        if isinstance(self.instance, Held):
            # A PUT from a client that knows nothing of notes keeps the one that is there.
            values.setdefault("note", self.instance.note)
        if isinstance(self.instance, Grant) and "tenant_key" not in attrs:
            # Likewise, or it would open the grant to every tenant.
            values |= {
                "tenant_key": self.instance.tenant_key,
                "tenant_model": self.fields["tenant_model"].get_attribute(self.instance),
            }
        values["stored_condition"] = getattr(self.instance, "condition", None)
        caller = access(self.context["request"])
        with as_field_errors():
            if "team" in self.fields:
                key, label = values.get("team_key"), values.get("team_model")
                values["team"] = team_input.chosen_team(caller, label, key, self.instance) if key else None
            values["tenant"] = _chosen_tenant(caller, values, self.instance)
            self.record = self.build(caller, values)[0]
        return attrs

    def update(self, instance: Any, validated_data: Any) -> Any:
        with as_field_errors():
            bypass.unenforced(user_input.overwrite)(instance, self.record)
        instance.save()
        return instance


class HeldSerializer(RecordSerializer):
    user = serializers.PrimaryKeyRelatedField[Any](queryset=get_user_model()._default_manager.all(), **_TYPED)
    group = serializers.PrimaryKeyRelatedField[Any](queryset=Group.objects.all(), **_TYPED)
    team = serializers.CharField(
        source="team_key", max_length=255, allow_blank=True, trim_whitespace=False, **_OPTIONAL
    )
    team_model = ModelLabelField("team_type_id", max_length=201, allow_blank=True, **_OPTIONAL)
    model = ModelLabelField(max_length=201, allow_blank=True, **_OPTIONAL)
    row = serializers.CharField(source="key", max_length=255, allow_blank=True, trim_whitespace=False, **_OPTIONAL)
    expires = ExpiryField(**_OPTIONAL)

    def get_fields(self) -> dict[str, Any]:
        """A project without teams has no fields for them."""
        unused = () if teams.team_policies() else ("team", "team_model")
        return {name: field for name, field in super().get_fields().items() if name not in unused}


class GrantSerializer(HeldSerializer):
    """Actions on a model, or on one row of it; or, with no model, one named permission."""

    HOLDERS = ("user", "group", "team_key", "role", "audience")
    build = staticmethod(user_input.build_grants)

    role = RoleSlugField(max_length=100, allow_blank=True, **_OPTIONAL)
    actions = ActionNamesField(required=False, max_length=60, style={"base_template": "input.html"})
    where = serializers.JSONField(source="condition", **_OPTIONAL)
    tenant = TenantKeyField()
    tenant_model = ModelLabelField("tenant_type_id", max_length=201, allow_blank=True, **_OPTIONAL)

    class Meta:
        model = Grant
        fields = (
            *("id", "user", "group", "team", "team_model", "role", "audience", "model", "row", "actions", "mask"),
            *("field", "where", "permission", "expires", "from_code", "note", "tenant", "tenant_model"),
        )
        read_only_fields = ("mask",)

    def to_representation(self, instance: Any) -> dict[str, Any]:
        """The answer to a write has `warnings` if there are any."""
        shown = super().to_representation(instance)
        if (
            hasattr(self, "record")
            and isinstance(instance, Grant)
            and (warning := offers.missing_view_warning(instance))
        ):
            shown["warnings"] = [warning]
        return shown


class AssignmentSerializer(HeldSerializer):
    """A role on one row and all below it, in a realm (`accesscontrol.realm`), or, with no model, everywhere."""

    HOLDERS = ("user", "group", "team_key", "audience")
    build = staticmethod(user_input.build_assignments)

    role = RoleSlugField(max_length=100)

    class Meta:
        model = Assignment
        fields = ("id", "user", "group", "team", "team_model", "audience", "role", "model", "row", "expires", "note")


class RestrictionSerializer(RecordSerializer):
    """Limits a role's holders to the rows that meet `where`."""

    build = staticmethod(user_input.build_restrictions)

    role = RoleSlugField(max_length=100)
    model = ModelLabelField(max_length=201)
    actions = ActionNamesField(max_length=60, style={"base_template": "input.html"})
    where = serializers.JSONField(source="condition")

    class Meta:
        model = Restriction
        fields = ("id", "role", "model", "actions", "mask", "where")
        read_only_fields = ("mask",)


class IncludedRoleField(serializers.SlugRelatedField[Role]):
    """A role by its slug. That of one of the caller's tenants may leave out its suffix."""

    def to_internal_value(self, data: Any) -> Any:
        caller = access(self.context["request"])
        found = user_input.roles_named(caller, data) if isinstance(data, str) else []
        if len(found) > 1:
            raise serializers.ValidationError(str(user_input.several_roles()))
        if found and caller.can("view", found[0]):
            data = found[0].slug
        elif found and found[0].pk in engine_of(caller).holdings.slugs:
            raise serializers.ValidationError(_("Including a role takes “view” on it. Grant its actions instead."))
        return super().to_internal_value(data)


class RoleSerializer(serializers.ModelSerializer[Role]):
    """Its grants and restrictions are under their own routes, filtered by `role`."""

    slug = serializers.CharField(max_length=100)
    includes = IncludedRoleField(slug_field="slug", queryset=Role.objects.all(), many=True, required=False)
    tenant = TenantKeyField()
    tenant_model = ModelLabelField("tenant_type_id", max_length=201, allow_blank=True, **_OPTIONAL)
    gives = serializers.SerializerMethodField(help_text="What it and the roles that it includes give, in words.")

    _gives: Mapping[int, list[str]] = {}

    class Meta:
        model = Role
        fields = ("id", "slug", "name", "description", "includes", "tenant", "tenant_model", "gives")

    def get_gives(self, role: Role) -> list[str]:
        if role.pk not in self._gives:
            page = self.root.instance if isinstance(self.root.instance, list) else []
            self._gives = what_they_give(access(self.context["request"]), [role, *page])
        return self._gives[role.pk]

    def validate_slug(self, slug: str) -> str:
        if isinstance(self.instance, Role) and slug == self.instance.slug:
            return self.instance.short_slug
        return str(serializers.SlugField().run_validation(slug))

    def validate(self, attrs: dict[str, Any]) -> dict[str, Any]:
        role = self.instance if isinstance(self.instance, Role) else Role()
        with as_field_errors():
            tenant = _chosen_tenant(access(self.context["request"]), attrs, self.instance)
            if role.pk is None:
                role.tenant = tenant
            elif "tenant_key" in attrs and role.tenant_id != (tenant and tenant_id(tenant)):
                raise tenant_limits.role_cannot_move()
        try:
            user_input.require_free_slug(role, attrs.get("slug", role.short_slug))
        except InvalidInput as error:
            raise serializers.ValidationError({"slug": [str(error)]}, "unique") from error
        attrs.pop("tenant_model", None)
        return attrs | {"tenant_type": role.tenant_type, "tenant_key": role.tenant_key}
