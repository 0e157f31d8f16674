"""The fields and widgets of the pages that manage access."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from datetime import time
from types import SimpleNamespace
from typing import Any

from django import forms
from django.contrib.admin import widgets
from django.core.exceptions import ValidationError
from django.http import HttpRequest
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html
from django.utils.safestring import SafeString
from django.utils.translation import gettext
from django.utils.translation import gettext_lazy as _

from accesscontrol.admin.forms.mixed_choices import MixedChoices, TenantChoices, posted_as
from accesscontrol.admin.forms.picker_choices import PAGE_SIZE, Choices
from accesscontrol.engine.access import access, engine_of
from accesscontrol.exceptions import AccessDenied, InvalidInput
from accesscontrol.granting import user_input
from accesscontrol.managing import tenants


class Picker(widgets.AutocompleteSelect):
    """Django's autocomplete widget, over the rows of a `Choices`. Without JavaScript, a name or a key is typed."""

    def __init__(self, source: Choices | MixedChoices, attrs: dict[str, Any] | None = None) -> None:
        field: Any = SimpleNamespace(model=source.model, name=source.purpose)
        super().__init__(field, source.admin.admin_site, {"class": "access-picker", **(attrs or {})})
        self.source = source

    def get_url(self) -> str:
        meta = self.source.admin.opts
        return reverse(f"{self.admin_site.name}:{meta.app_label}_{meta.model_name}_access_choices")

    def use_required_attribute(self, initial: Any) -> bool:
        return False

    def optgroups(self, name: str, value: Sequence[str], attrs: Any = None) -> Any:
        options = [] if self.allow_multiple_selected else [self.create_option(name, "", "", False, 0)]
        for row in self.source.get(value):
            options.append(
                self.create_option(name, self.source.value_of(row), self.source.label(row), True, len(options))
            )
        return [(None, options, 0)]

    def render(self, name: str, *args: Any, **kwargs: Any) -> SafeString:
        box = '{}<noscript><input type="text" name="{}_typed" placeholder="{hint}" aria-label="{hint}"></noscript>'
        return format_html(box, super().render(name, *args, **kwargs), name, hint=_("Type the exact name"))

    def value_from_datadict(self, data: Mapping[str, Any], files: Any, name: str) -> Any:
        chosen = super().value_from_datadict(data, files, name)
        if not (typed := data.get(f"{name}_typed", "").strip()):
            return chosen
        # Never a guess: access must not go to whoever has a similar name.
        named = [row for row in self.source.search(typed, PAGE_SIZE) if typed in (str(row), self.source.label(row))]
        key = self.source.value_of(named[0]) if len(named) == 1 else typed
        return [*chosen, key] if self.allow_multiple_selected else key


class MultiplePicker(Picker, widgets.AutocompleteSelectMultiple):
    """A `Picker` for several rows."""

    def build_attrs(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # Select2 puts its button for clearing where a list allows only items. Each choice has a button of its own.
        return super().build_attrs(*args, **kwargs) | {"data-allow-clear": "false"}


class PickField(forms.Field):
    """A field for picking one row. The key of a hidden row gives the same error as one that does not exist."""

    def __init__(self, source: Choices | MixedChoices, label: Any, required: bool = False, help_text: Any = "") -> None:
        super().__init__(widget=Picker(source), label=label, required=required, help_text=help_text)
        self.source = source

    def to_python(self, value: Any) -> Any:
        if value in self.empty_values:
            return None
        if not (rows := self.source.get([value])):
            message = _("There is no such %(model)s.")
            raise ValidationError(message, "invalid_choice", {"model": self.source.kind})
        return rows[0]


class TenantField(PickField):
    """Picks a tenant. If one is `expected`, and the viewer is in just one, that is chosen from the start."""

    def __init__(self, admin: Any, request: HttpRequest, label: Any, expected: bool, help_text: Any = "") -> None:
        super().__init__(TenantChoices(admin, request), label, expected, help_text)
        own = tenants.own(access(request)) if expected else []
        self.initial = posted_as(own[0]) if len(own) == 1 else None

    @staticmethod
    def is_needed(request: HttpRequest) -> bool:
        """Whether the project has any tenant."""
        return engine_of(access(request)).holdings.realms_exist


class _ModelCheckboxes(forms.CheckboxSelectMultiple):
    """Checkboxes that each list, in `data-models`, the models that they apply to."""

    models: Mapping[str, list[str]] = {}

    def create_option(self, name: str, value: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        option = super().create_option(name, value, *args, **kwargs)
        option["attrs"]["data-models"] = " ".join(self.models.get(value, ()))
        return option


class NamesField(forms.MultipleChoiceField):
    """Checkboxes for the actions or fields of several models. A script hides those that the chosen model lacks.

    `names` maps each model's label to its {name: label}. With `offered`, of the same form, only those are shown. Any
    other may still be posted, and is then refused with the reason.
    """

    def __init__(
        self,
        names: Mapping[str, Mapping[str, Any]],
        offered: Mapping[str, Collection[str]] | None = None,
        **kwargs: Any,
    ) -> None:
        shown = names if offered is None else offered
        labels = {name: label for own in names.values() for name, label in own.items()}
        widget = _ModelCheckboxes({"class": "access-boxes"})
        widget.models = {name: [model for model, own in shown.items() if name in own] for name in labels}
        super().__init__(choices=list(labels.items()), widget=widget, **kwargs)
        self.widget.choices = [(name, label) for name, label in labels.items() if widget.models[name]]


class _DateAndTime(forms.SplitDateTimeWidget):
    """The browser's own inputs, each with a name for screen readers."""

    def __init__(self) -> None:
        super().__init__(
            date_format="%Y-%m-%d",
            time_format="%H:%M:%S",
            date_attrs={"type": "date", "aria-label": gettext("Until: date")},
            time_attrs={"type": "time", "step": "1", "aria-label": gettext("Until: time")},
        )

    def render(self, *args: Any, **kwargs: Any) -> SafeString:
        return format_html('<span class="access-until">{}</span>', super().render(*args, **kwargs))

    def id_for_label(self, id_: str) -> str:
        return f"{id_}_0"


class UntilField(forms.SplitDateTimeField):
    """An optional expiry. A date without a time means the end of that day."""

    widget = _DateAndTime

    def __init__(self) -> None:
        hint = _("Leave it empty for no end. A date without a time lasts to the end of that day.")
        super().__init__(label=_("Until"), required=False, help_text=hint)

    def compress(self, data_list: Any) -> Any:
        if data_list and data_list[1] in self.empty_values:
            data_list = [data_list[0], time(23, 59, 59)]
        return super().compress(data_list)


def require_future(form: forms.BaseForm) -> None:
    """Add an error to the form if its `expires` was changed to a time that has passed."""
    if (until := form.cleaned_data.get("expires")) and "expires" in form.changed_data and until <= timezone.now():
        form.add_error("expires", _("This time has already passed."))


def add_refusal(form: forms.BaseForm, refusal: AccessDenied | InvalidInput) -> None:
    """Show the exception as a form error: on the input that it is about, or else on the whole form."""
    name = user_input.field_name_of(refusal) if isinstance(refusal, InvalidInput) else ""
    form.add_error(name if name in form.fields else None, ValidationError(str(refusal)))
