"""The admin's forms for grants, assignments and restrictions. They build records with the same code as `grant()`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from django import forms
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.fields import NamesField, Picker, PickField, UntilField, add_refusal, require_future
from accesscontrol.admin.forms.picker_choices import ROLE_TO_GIVE, Choices, TeamChoices
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import teams, user_input
from accesscontrol.managing import visible_names
from accesscontrol.models import Assignment, Grant, Realm, Restriction, Role
from accesscontrol.models.holders import Audience
from accesscontrol.models.records import MAX_NOTE
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import ALL_FIELDS, BoundPolicy
from accesscontrol.policy.registry import registry

_BLANK = ("", "---------")
_EXAMPLES = _(
    'Lookups as JSON, such as {"status": "draft"} or {"owner": {"$me": []}}. In a list of these, any one may hold.'
)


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


class _ConditionField(forms.JSONField):
    def __init__(self, required: bool) -> None:
        widget = forms.Textarea({"rows": 3, "class": "vLargeTextField"})
        super().__init__(label=_("Condition"), required=required, help_text=_EXAMPLES, widget=widget)

    def prepare_value(self, value: Any) -> Any:
        return "" if value is None else super().prepare_value(value)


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
        for name in self.inputs(None if self.adding else record):
            self.fields[name] = getattr(self, f"_{name}")()
        if not self.adding:
            field = getattr(record, "field", "")
            self.initial.update(actions=getattr(record, "actions", []), field=[field] if field else [])
            self.initial.update(where=getattr(record, "condition", None), expires=getattr(record, "expires", None))
            self.initial.update(note=getattr(record, "note", ""))
        else:
            # The URL may preset the holder and the target. The other inputs cannot start from plain text.
            self.initial = {name: value for name, value in self.initial.items() if name not in self.EDITABLE}

    @classmethod
    def inputs(cls, record: Any) -> tuple[str, ...]:
        """The names of the inputs for editing this record, or for adding one if it is None."""
        if record is None:
            return tuple(name for name in cls.INPUTS if name != "team" or teams.team_policies())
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

    def _role(self) -> forms.Field:
        required = not isinstance(self.instance, Grant)
        return PickField(Choices(self.admin, self.request, Role, ROLE_TO_GIVE), _("Role"), required)

    def _audience(self) -> forms.Field:
        return forms.ChoiceField(label=_("Audience"), required=False, choices=[_BLANK, *Audience.choices])

    def _model(self) -> forms.Field:
        groups: dict[str, list[tuple[str, str]]] = {}
        for policy in self.policies:
            meta = policy.model._meta
            if not isinstance(self.instance, Assignment) or visible_names.has_rows(policy):
                choice = (meta.label_lower, visible_names.model_name(policy.model))
                groups.setdefault(str(meta.app_config.verbose_name), []).append(choice)
        blank = ("", _("Everywhere")) if isinstance(self.instance, Assignment) else _BLANK
        choices: Any = [blank, *groups.items()]
        widget, required = forms.Select({"data-access-model": True}), isinstance(self.instance, Restriction)
        return forms.ChoiceField(label=_("Model"), required=required, choices=choices, widget=widget)

    def _row(self) -> forms.Field:
        label = (self.data if self.is_bound else self.initial).get("model")
        model = next((each.model for each in self.policies if each.label.lower() == label), Realm)
        source = Choices(self.admin, self.request, model, self.instance._meta.model_name)
        if isinstance(self.instance, Grant):
            hint = _("Leave it empty for every row of the model.")
        else:
            hint = _("The role covers this row and all below it.")
        widget = Picker(source, {"data-access-row": True})
        return forms.CharField(label=_("Row"), required=False, strip=False, widget=widget, help_text=hint)

    def _actions(self) -> forms.Field:
        names = {each.label.lower(): {name: name for name in each.bits} for each in self.policies}
        return NamesField(names, label=_("Actions"), required=not self.adding or isinstance(self.instance, Restriction))

    def _field(self) -> forms.Field:
        names = {each.label.lower(): field_labels(each) for each in self.policies}
        if stored := self.instance.field:
            # Were it left out, saving would turn a grant on a field into one on the row.
            names[self.policies[0].label.lower()].setdefault(stored, stored)
        hint = _("With fields ticked, the actions are given on those fields only, and not on the row.")
        return NamesField(names, label=_("Protected fields"), required=False, help_text=hint)

    def _where(self) -> forms.Field:
        return _ConditionField(required=isinstance(self.instance, Restriction))

    def _permission(self) -> forms.Field:
        hint = _("In place of a model and actions.")
        choices: Any = [_BLANK, *sorted(named_permissions.labels.items())]
        return forms.ChoiceField(label=_("Named permission"), required=False, choices=choices, help_text=hint)

    def _expires(self) -> forms.Field:
        return UntilField()

    def _note(self) -> forms.Field:
        return NoteField()

    def _unchanged_values(self) -> dict[str, Any]:
        """The stored record's values that an edit does not change, as input for `build`."""
        record = self.instance
        names = ("user", "group", "role", "audience", "permission", "key")
        kept = {name: getattr(record, name, None) for name in names} | {"team": teams.stored_team(record)}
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
        if values.get("model") and isinstance(self.instance, Assignment) and not values["key"]:
            self.add_error("row", _("Choose a row, or choose “Everywhere” as the model."))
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

    class Media:
        js = ["admin/js/jquery.init.js", "accesscontrol/admin.js"]


def _columns(model: type[Model]) -> list[str]:
    """The model's fields, which Django must neither fill in nor validate, although some inputs share their names."""
    return [field.name for field in model._meta.fields]


class GrantForm(RecordForm):
    """Adds or edits a grant. Ticking several protected fields builds one grant for each."""

    build = staticmethod(user_input.build_grants)
    EDITABLE = ("actions", "field", "where", "expires", "note")
    INPUTS = ("user", "group", "team", "role", "audience", "model", "row", "permission", *EDITABLE)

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
