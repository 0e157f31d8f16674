"""The admin's forms for grants, assignments and restrictions. They build records with the same code as `grant()`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, ClassVar

from django import forms
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.condition_builder import ConditionBuilder, ConditionInput
from accesscontrol.admin.forms.fields import (
    NamesField,
    Picker,
    PickField,
    TenantField,
    UntilField,
    add_refusal,
    require_future,
)
from accesscontrol.admin.forms.mixed_choices import TeamChoices
from accesscontrol.admin.forms.picker_choices import ROLE_TO_GIVE, Choices, RestrictableChoices, RoleChoices
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import teams, user_input
from accesscontrol.managing import offers, visible_names
from accesscontrol.models import Assignment, Grant, Realm, Restriction, Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import MAX_NOTE
from accesscontrol.models.tenants import stored_tenant
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.registry import registry

_BLANK = ("", "---------")


def sorted_policies() -> list[BoundPolicy]:
    """The policies that grants count for, by app and model name, with this package's own last."""
    return sorted(
        (each for each in registry if each.versions is None),
        key=lambda each: (each.is_ours, each.model._meta.app_label, visible_names.model_name(each.model)),
    )


def field_labels(policy: BoundPolicy) -> dict[str, Any]:
    """The label of each protected field, by name, and one for all of them. Empty if the policy protects none."""
    fields: list[Any] = [policy.model._meta.get_field(name) for name in sorted(policy.own_protected)]
    labels = {field.name: field.verbose_name for field in fields}
    return labels | {ALL_FIELDS: _("every protected field")} if labels else {}


class NoteField(forms.CharField):
    """The optional note on a grant or an assignment."""

    def __init__(self) -> None:
        hint = _("A name or a reason. Whoever may see this record can read it.")
        widget = forms.TextInput({"class": "vTextField"})
        super().__init__(label=_("Note"), required=False, max_length=MAX_NOTE, help_text=hint, widget=widget)


class RecordForm(forms.ModelForm):  # type: ignore[type-arg]  # generic in the stubs only
    """The base of the three forms. Validation leaves the unsaved records in `built`, for the admin to save.

    A stored record keeps its holder, its role and its target. The input `name` is made by the method `_name`.
    """

    build: ClassVar[Callable[..., list[Any]]]
    #: The inputs of a new record, and those that a stored one still has.
    INPUTS: ClassVar[tuple[str, ...]]
    EDITABLE: ClassVar[tuple[str, ...]]
    #: Set on a subclass that the admin makes for each request.
    admin: Any
    request: HttpRequest

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        record, self.adding = self.instance, self.instance._state.adding
        self.policies = sorted_policies() if self.adding else list(filter(None, [visible_names.policy_of(record)]))
        self.viewer = access(self.request)
        for name in self.inputs(None if self.adding else record, self.request):
            self.fields[name] = getattr(self, f"_{name}")()
        if not self.adding:
            field = getattr(record, "field", "")
            self.initial.update(actions=getattr(record, "actions", []), field=[field] if field else [])
            self.initial.update(expires=getattr(record, "expires", None), note=getattr(record, "note", ""))
            if isinstance(where := self.fields.get("where"), ConditionInput):
                self.initial["where"] = where.typed_from(record.condition)
        else:
            # The URL may preset the holder and the target. The other inputs cannot start from plain text.
            self.initial = {name: value for name, value in self.initial.items() if name not in self.EDITABLE}

    @classmethod
    def inputs(cls, record: Any, request: HttpRequest) -> tuple[str, ...]:
        """The names of the inputs for editing this record, or for adding one if it is None."""
        if record is None:
            needed = {"team": teams.team_policies(), "tenant": TenantField.is_needed(request)}
            return tuple(name for name in cls.INPUTS if needed.get(name, True))
        policy = visible_names.policy_of(record)
        if policy is None:
            return tuple(name for name in cls.EDITABLE if name in ("expires", "note"))
        return tuple(name for name in cls.EDITABLE if name != "field" or policy.own_protected or record.field)

    def _user(self) -> forms.Field:
        return PickField(Choices(self.admin, self.request, get_user_model()), _("User"))

    def _group(self) -> forms.Field:
        return PickField(Choices(self.admin, self.request, Group), _("Group"))

    def _team(self) -> forms.Field:
        return PickField(TeamChoices(self.admin, self.request), _("Team"))

    @cached_property
    def chosen(self) -> BoundPolicy | None:
        """The policy of the model that the record is on, or that is chosen for it."""
        label = (self.data if self.is_bound else self.initial).get("model")
        return next((each for each in self.policies if not self.adding or each.label.lower() == label), None)

    @cached_property
    def on_whole_models(self) -> list[BoundPolicy]:
        return offers.on_whole_models(self.viewer, type(self.instance), self.policies)

    def _role(self) -> forms.Field:
        if isinstance(self.instance, Restriction):
            return PickField(RestrictableChoices(self.admin, self.request), _("Role"), required=True)
        source = Choices(self.admin, self.request, Role, ROLE_TO_GIVE)
        if isinstance(self.instance, Grant):
            return PickField(source, _("Role"))
        text = (self.data if self.is_bound else self.initial).get("row", "")
        rows = Choices(self.admin, self.request, self.chosen.model, "assignment").get([text]) if self.chosen else []
        field = PickField(RoleChoices(self.admin, self.request, rows[0]) if rows else source, _("Role"), required=True)
        field.widget.attrs["data-access-role"] = True
        return field

    def _audience(self) -> forms.Field:
        field = forms.ChoiceField(label=_("Or all"), required=False, choices=[_BLANK, *Audience.choices])
        if not any(each.declared.public for each in self.policies):
            field.widget.choices = [_BLANK, (Audience.SIGNED_IN.value, Audience.SIGNED_IN.label)]
        return field

    @cached_property
    def offered(self) -> list[BoundPolicy]:
        """The policies on whose model, or some of whose rows, the viewer could add such a record."""
        record = type(self.instance)

        def is_offered(policy: BoundPolicy) -> bool:
            if policy is self.chosen or (record is not Assignment and policy in self.on_whole_models):
                return True
            if record is Restriction:
                return policy.is_walled and not policy.is_ours
            return visible_names.has_rows(policy) and offers.has_rows_for(self.viewer, record, policy)

        return list(filter(is_offered, self.policies))

    def _model(self) -> forms.Field:
        """Like the other choices, it shows only what could be accepted, and leaves the rest to be refused with why."""
        possible, label = self.policies, _("Kind of thing")
        if isinstance(self.instance, Assignment):
            possible, label = [each for each in possible if visible_names.has_rows(each)], _("Where")
        is_everywhere = isinstance(self.instance, Assignment) and self.viewer.can("add", Assignment())
        first: Any = ("", _("Everywhere")) if is_everywhere else _BLANK
        widget, required = forms.Select({"data-access-model": True}), isinstance(self.instance, Restriction)
        field = forms.ChoiceField(label=label, required=required, choices=[first, *_by_app(possible)], widget=widget)
        field.widget.choices = [first, *_by_app(each for each in possible if each in self.offered)]
        return field

    def _row(self) -> forms.Field:
        model = Realm if self.chosen is None else self.chosen.model
        source = Choices(self.admin, self.request, model, self.instance._meta.model_name)
        if isinstance(self.instance, Grant):
            hint = _("Leave it empty for all of them, also those that are made later.")
        else:
            hint = _("The role covers this and everything in it.")
        widget = Picker(source, {"data-access-row": True})
        return forms.CharField(label=_("Which one"), required=False, strip=False, widget=widget, help_text=hint)

    def _tenant(self) -> forms.Field:
        hint = _("Leave it empty for those of every tenant.") if self.on_whole_models else ""
        field = TenantField(self.admin, self.request, _("Or all of those in"), not self.on_whole_models, hint)
        field.required = False
        if field.initial and not any(offers.may_grant_on(self.viewer, it) for it in field.source.get([field.initial])):
            field.initial = None
        field.widget.attrs["data-access-tenant"] = " ".join(it.label.lower() for it in self.policies if it.is_walled)
        return field

    def _actions(self) -> forms.Field:
        names = {each.label.lower(): {name: name for name in each.bits} for each in self.policies}
        if isinstance(self.instance, Restriction):
            return NamesField(names, label=_("Actions"))
        stored = self.instance.actions
        offered = {it.label.lower(): [*stored, *offers.held_somewhere(self.viewer, it, it.bits)] for it in self.offered}
        field = NamesField(names, offered, label=_("Actions"), required=not self.adding)
        field.widget.attrs["data-access-gives"] = True
        return field

    def _field(self) -> forms.Field:
        names = {each.label.lower(): field_labels(each) for each in self.policies}
        offered = {each.label.lower(): self._fields_to_give(each) for each in self.offered}
        if stored := self.instance.field:
            # Were it left out, saving would turn a grant on a field into one on the row.
            names[self.policies[0].label.lower()].setdefault(stored, stored)
            offered[self.policies[0].label.lower()].append(stored)
        hint = _("With fields ticked, the actions are given on those fields only.")
        return NamesField(names, offered, label=_("Protected fields"), required=False, help_text=hint)

    def _fields_to_give(self, policy: BoundPolicy) -> list[str]:
        held = [name for name in policy.own_protected if offers.held_somewhere(self.viewer, policy, ["view"], name)]
        return [*held, ALL_FIELDS] if len(held) == len(policy.own_protected) else held

    def _where(self) -> forms.Field:
        builder = ConditionBuilder(self.admin, self.request, self.offered, self.chosen)
        return ConditionInput(builder, required=isinstance(self.instance, Restriction))

    def _permission(self) -> forms.Field:
        hint = _("In place of a kind of thing and actions.")
        choices: Any = [_BLANK, *sorted(named_permissions.labels.items())]
        return forms.ChoiceField(label=_("Or a permission"), required=False, choices=choices, help_text=hint)

    def _expires(self) -> forms.Field:
        return UntilField()

    def _note(self) -> forms.Field:
        return NoteField()

    def _unchanged_values(self) -> dict[str, Any]:
        """The stored record's values that an edit does not change, as input for `build`."""
        record = self.instance
        names = ("user", "group", "role", "audience", "permission", "key")
        kept = {name: getattr(record, name, None) for name in names} | {"team": teams.stored_team(record)}
        kept |= {"stored_condition": getattr(record, "condition", None)}
        if (tenant := getattr(record, "tenant_id", None)) is not None:
            kept["tenant"] = stored_tenant(tenant)
        if "expires" not in self.changed_data:
            # The widget drops microseconds.
            kept["expires"] = getattr(record, "expires", None)
        return kept | {"model": record.target_model and record.target_model._meta.label_lower}

    def clean(self) -> dict[str, Any]:
        require_future(self)
        given = self.cleaned_data
        values = given | {"key": given.get("row"), "condition": given.get("where")}
        if self.errors:
            return given
        if values["key"] or self.chosen is None or not self.chosen.is_walled:
            # The page hides that input then, but it may have been filled in from the start.
            values["tenant"] = None
        if values.get("model") and isinstance(self.instance, Assignment) and not values["key"]:
            self.add_error("row", _("Choose which one."))
        elif values.get("model") and "actions" in self.fields and not values["actions"]:
            self.add_error("actions", _("Tick at least one action."))
        else:
            try:
                self.built = type(self).build(
                    access(self.request), values if self.adding else values | self._unchanged_values()
                )
            except InvalidInput as error:
                add_refusal(self, error)
        return given


def _by_app(policies: Iterable[BoundPolicy]) -> list[Any]:
    groups: dict[str, list[tuple[str, str]]] = {}
    for policy in policies:
        choice = (policy.label.lower(), visible_names.model_name(policy.model))
        groups.setdefault(str(policy.model._meta.app_config.verbose_name), []).append(choice)
    return list(groups.items())


def _columns(model: type[Model]) -> list[str]:
    """The model's fields, which Django must neither fill in nor validate, although some inputs share their names."""
    return [field.name for field in model._meta.fields]


class GrantForm(RecordForm):
    """Adds or edits a grant. Ticking several protected fields builds one grant for each."""

    build = staticmethod(user_input.build_grants)
    EDITABLE = ("actions", "field", "where", "expires", "note")
    INPUTS = ("user", "group", "team", "role", "audience", "model", "row", "tenant", "permission", *EDITABLE)

    class Meta:
        model = Grant
        exclude = _columns(Grant)


class AssignmentForm(RecordForm):
    """Adds an assignment, or edits its expiry and note."""

    build = staticmethod(user_input.build_assignments)
    EDITABLE = ("expires", "note")
    INPUTS = ("user", "group", "team", "audience", "role", "model", "row", *EDITABLE)

    class Meta:
        model = Assignment
        exclude = _columns(Assignment)


class RestrictionForm(RecordForm):
    """Adds a restriction, or edits its actions and condition."""

    build = staticmethod(user_input.build_restrictions)
    EDITABLE = ("actions", "where")
    INPUTS = ("role", "model", *EDITABLE)

    class Meta:
        model = Restriction
        exclude = _columns(Restriction)
