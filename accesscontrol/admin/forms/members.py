"""The admin's form that adds a member to a tenant."""

from __future__ import annotations

from typing import Any

from django import forms
from django.contrib.admin import ModelAdmin
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.fields import PickField
from accesscontrol.admin.forms.mixed_choices import TenantChoices
from accesscontrol.admin.forms.picker_choices import RoleChoices
from accesscontrol.engine.access import access
from accesscontrol.granting.membership import tables
from accesscontrol.granting.membership.adding import MAX_NAME
from accesscontrol.managing.people import former_members
from accesscontrol.models import Assignment
from accesscontrol.models.records import unsaved_record_on
from accesscontrol.policy.registry import registry

_COLUMN = "column_"


class ChooseTenantForm(forms.Form):
    """Asks which tenant to add a member to."""

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest) -> None:
        super().__init__()
        self.fields["tenant"] = PickField(TenantChoices(admin, request), _("Tenant"), required=True)


class AddMemberForm(forms.Form):
    """Takes an exact user name or e-mail address, so that it lists nobody from another tenant."""

    user = forms.CharField(
        label=_("E-mail address or user name"),
        max_length=MAX_NAME,
        help_text=_("Type all of it. The person needs an account already."),
        widget=forms.TextInput({"class": "vTextField", "autocomplete": "off", "autocapitalize": "none"}),
    )

    def __init__(self, admin: ModelAdmin[Any], request: HttpRequest, tenant: Model) -> None:
        super().__init__(request.POST if request.method == "POST" else None)
        self.access, self.tenant, policy = access(request), tenant, registry.get(type(tenant))
        table = tables.table_for(policy.tenant or policy)
        for column in table.inputs if table else ():
            if (field := column.formfield()) is not None:
                self.fields[_COLUMN + column.name] = field
        if self.access.can("add", unsaved_record_on(Assignment, policy, tenant)):
            hint = _("Optional. It applies to everything in %s.") % tenant
            has_own = any(str(each.label).casefold() == _("Role").casefold() for each in self.fields.values())
            label = _("Also assign") if has_own else _("Role")
            self.fields["role"] = PickField(RoleChoices(admin, request, tenant), label, help_text=hint)

    def save(self) -> tuple[Any, list[str]]:
        """Add the member, and return the user and any warnings. Raises `AccessDenied` or `InvalidInput`."""
        given = self.cleaned_data
        values = {name.removeprefix(_COLUMN): value for name, value in given.items() if name.startswith(_COLUMN)}
        return former_members.add_and_warn(self.access, self.tenant, given["user"], given.get("role"), values)
