"""The admin's form for a role, which may belong to a tenant."""

from __future__ import annotations

from typing import Any

from django import forms
from django.http import HttpRequest
from django.utils.text import slugify
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.fields import TenantField, add_refusal
from accesscontrol.engine.access import access
from accesscontrol.exceptions import InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.models import Role
from accesscontrol.models.roles import MAX_SHORT_SLUG


class RoleForm(forms.ModelForm):  # type: ignore[type-arg]  # generic in the stubs only
    """Adds or edits a role. A stored one keeps its tenant."""

    #: Set on a subclass that the admin makes for each request.
    admin: Any
    request: HttpRequest

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if "slug" in self.fields:
            self.fields["slug"].required = not self.instance._state.adding
            self.initial["slug"] = self.initial.get("slug") and self.instance.short_slug
        if self.instance._state.adding and TenantField.is_needed(self.request):
            is_optional = access(self.request).can("add", Role())
            hint = _("Leave it empty for a role that every tenant can use.") if is_optional else ""
            self.fields["tenant"] = TenantField(self.admin, self.request, _("Belongs to"), not is_optional, hint)

    def clean(self) -> dict[str, Any]:
        given = self.cleaned_data
        if given.get("tenant") is not None:
            self.instance.tenant = given["tenant"]
        if "slug" not in self.fields or self.errors:
            return given
        given["slug"] = given["slug"] or slugify(given.get("name", ""))[:MAX_SHORT_SLUG]
        if not given["slug"]:
            self.add_error("slug", _("Enter a short name, such as “billing”."))
            return given
        try:
            user_input.require_free_slug(self.instance, given["slug"])
        except InvalidInput as error:
            add_refusal(self, error)
        return given

    class Meta:
        model = Role
        fields = ["name", "slug", "description", "includes"]
        labels = {"slug": _("Short name"), "includes": _("Also has the roles")}
        help_texts = {"slug": _("Letters, digits and hyphens. Programs use it to name the role.")}
