"""The forms of a row's "Access" page."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib.admin import ModelAdmin
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from accesscontrol import bypass
from accesscontrol.admin.forms.fields import NamesField, PickField, UntilField, require_future
from accesscontrol.admin.forms.mixed_choices import TeamChoices
from accesscontrol.admin.forms.picker_choices import Choices, RoleChoices
from accesscontrol.admin.forms.records import NoteField
from accesscontrol.engine.access import access
from accesscontrol.granting import new_records
from accesscontrol.granting.api import add, assign
from accesscontrol.granting.teams import team_policies
from accesscontrol.managing import offers
from accesscontrol.models import Assignment, Grant
from accesscontrol.models.records import unsaved_record_on
from accesscontrol.policy.registry import registry


class CheckUserForm(forms.Form):
    """The "Check a user" form: picks the action, and the user whose access to the row is explained."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest) -> None:
        data = request.GET.copy()
        data.setdefault("action", "view")
        super().__init__(data, auto_id="check_%s")
        actions = [(name, name) for name in registry.get(admin.model).bits]
        self.fields["user"] = PickField(Choices(admin, request, get_user_model()), _("User"))
        self.fields["action"] = forms.ChoiceField(label=_("Action"), choices=actions)


class ShareForm(forms.Form):
    """Gives a user, a group or a team a role or actions on the row.

    It has inputs only for what the viewer may add, and so none at all if they may only look.
    """

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest, row: Model) -> None:
        super().__init__(request.POST if "_share" in request.POST else None)
        self.row, self.access, policy = row, access(request), registry.get(type(row))
        what: dict[str, forms.Field] = {}
        name = {"name": policy.model._meta.verbose_name}
        if self.access.can("add", unsaved_record_on(Assignment, policy, row)):
            hint = _("A role covers this %(name)s and everything in it.") % name
            what["role"] = PickField(RoleChoices(admin, request, row), _("Role"), help_text=hint)
        if self.access.can("add", unsaved_record_on(Grant, policy, row)):
            what["actions"] = NamesField(
                {"": {action: action for action in policy.bits}},
                {"": offers.actions_to_give(self.access, row)},
                label=_("Or actions") if what else _("Actions"),
                required=False,
                help_text=_("Actions cover this %(name)s alone.") % name,
            )
            what["actions"].widget.attrs["data-access-gives"] = True
        if what:
            self.fields["user"] = PickField(Choices(admin, request, get_user_model()), _("User"))
            self.fields["group"] = PickField(Choices(admin, request, Group), _("Or group"))
            if team_policies():
                self.fields["team"] = PickField(TeamChoices(admin, request), _("Or team"))
            self.fields |= what | {"expires": UntilField(), "note": NoteField()}

    def clean(self) -> dict[str, Any]:
        require_future(self)
        given = self.cleaned_data
        if not self.errors:
            if len(self._holders()) != 1:
                with_teams = _("Choose one user, group or team.")
                self.add_error(None, with_teams if "team" in self.fields else _("Choose either a user or a group."))
            if bool(given.get("role")) == bool(given.get("actions")):
                self.add_error(None, _("Choose either a role or actions."))
        return given

    def _holders(self) -> list[Any]:
        return [holder for name in ("user", "group", "team") if (holder := self.cleaned_data.get(name)) is not None]

    def save(self) -> tuple[Any, list[str]]:
        """Assign the role or grant the actions, and return the holder and any warnings.

        Raises `AccessDenied` or `InvalidInput`.
        """
        given = self.cleaned_data
        [holder] = self._holders()
        if given.get("role"):
            assign(holder, given["role"], on=self.row, expires=given["expires"], by=self.access, note=given["note"])
            return holder, []
        with bypass.Block(bypass.LIBRARY):
            built = new_records.grants(
                holder, given["actions"], self.row, None, None, given["expires"], True, given["note"]
            )
        add(built, self.access)
        return holder, offers.warnings_for(built)
