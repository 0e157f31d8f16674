"""The input for a condition: lines of field, comparison and value, with a box for JSON where those are not enough."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django import forms
from django.contrib.admin import ModelAdmin
from django.core.exceptions import ValidationError
from django.http import HttpRequest
from django.template.loader import render_to_string
from django.utils import timezone
from django.utils.safestring import SafeString
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from accesscontrol.admin.forms.fields import Picker
from accesscontrol.admin.forms.mixed_choices import THEMSELVES, ValueChoices
from accesscontrol.engine.access import access
from accesscontrol.managing.condition_fields import ConditionField, fields_for
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.lookups.stored_conditions import ME

LINES = 5

_PARSERS: dict[str, type[forms.Field]] = {"date": forms.DateField, "datetime": forms.DateTimeField}


@dataclass
class Line:
    """One line as it is typed or chosen. Only a list of choices has several values."""

    name: str = ""
    comparison: str = ""
    values: list[str] = field(default_factory=list)


@dataclass
class Typed:
    """All of the input: the lines that are not empty, and the box."""

    lines: list[Line] = field(default_factory=list)
    json: str = ""


class ConditionBuilder(forms.Widget):
    """Shows the fields of `policy`. A script swaps in those of another of the `policies` when its model is chosen."""

    def __init__(
        self, admin: ModelAdmin[Any], request: HttpRequest, policies: Sequence[BoundPolicy], policy: BoundPolicy | None
    ) -> None:
        super().__init__()
        self.admin, self.request, self.policy = admin, request, policy
        self.by_model = {each.label.lower(): fields_for(access(request), each) for each in {*policies, policy} if each}
        self.fields = {} if policy is None else {each.name: each for each in self.by_model[policy.label.lower()]}

    def id_for_label(self, id_: str) -> str:
        return f"{id_}_0_field"

    def source(self, chosen: ConditionField | None) -> ValueChoices:
        """The rows that a relation can be compared with."""
        return ValueChoices(self.admin, self.request, self.policy, chosen)

    def value_from_datadict(self, data: Any, files: Any, name: str) -> Typed:
        lines = []
        for prefix in (f"{name}_{number}" for number in range(LINES)):
            path = data.get(f"{prefix}_field", "")
            picked = self._picker(self.fields.get(path)).value_from_datadict(data, files, f"{prefix}_row")
            values = list(filter(None, [picked, *data.getlist(f"{prefix}_choice"), data.get(f"{prefix}_value")]))
            if path or values:
                lines.append(Line(path, data.get(f"{prefix}_comparison") or "exact", values))
        return Typed(lines, data.get(name, "").strip())

    def value_omitted_from_data(self, data: Any, files: Any, name: str) -> bool:
        return False

    def _picker(self, chosen: ConditionField | None) -> Picker:
        return Picker(self.source(chosen), {"aria-label": _("Value"), "data-access-value": "row"})

    @property
    def media(self) -> Any:
        return self._picker(None).media

    def render(self, name: str, value: Any, attrs: Any = None, renderer: Any = None) -> SafeString:
        typed, lines = value or Typed(), []
        for number, line in enumerate([*typed.lines, *(Line() for _each in range(LINES - len(typed.lines)))]):
            chosen, prefix = self.fields.get(line.name), f"{name}_{number}"
            is_picked = chosen is not None and chosen.field.is_relation
            picker = self._picker(chosen).render(
                f"{prefix}_row", line.values if is_picked else [], {"id": f"id_{prefix}_row"}
            )
            is_text = chosen is None or not (is_picked or chosen.choices)
            text = next(iter(line.values), "") if is_text else ""
            lines.append({"prefix": prefix, "line": line, "field": chosen, "picker": picker, "text": text})
        described = {
            label: [
                {
                    "name": each.name,
                    "label": each.label,
                    "kind": each.kind,
                    "comparisons": [[key, it.label, it.value is None] for key, it in each.comparisons.items()],
                    "choices": [[str(key), text] for key, text in each.choices],
                }
                for each in own
            ]
            for label, own in self.by_model.items()
        }
        context = {
            "name": name,
            "lines": lines,
            "fields": self.fields.values(),
            "json": typed.json,
            "model": self.policy and self.policy.label.lower(),
            "described": json.dumps(described),
        }
        return render_to_string("accesscontrol/admin/condition.html", context)


class ConditionInput(forms.Field):
    """Cleans to a condition for `grant()` and `restrict()`, or None. Its initial value comes from `typed_from`."""

    widget: ConditionBuilder

    def __init__(self, builder: ConditionBuilder, required: bool) -> None:
        message = gettext_lazy("Choose a field, and say what it has to be.")
        super().__init__(label=_("Only where"), required=required, error_messages={"required": message})
        # Not passed above, which would copy it with its request.
        self.widget = builder

    def typed_from(self, stored: Any) -> Typed:
        """The lines that say a stored condition exactly, or else its JSON."""
        if not stored:
            return Typed()
        alternatives = stored if isinstance(stored, list) else [stored]
        lookups = alternatives[0] if len(alternatives) == 1 and isinstance(alternatives[0], Mapping) else {}
        lines = [line for lookup in lookups.items() if (line := self._line(*lookup)) is not None]
        is_whole = 0 < len(lines) == len(lookups) <= LINES
        return Typed(lines) if is_whole else Typed(json=json.dumps(stored, ensure_ascii=False))

    def _line(self, lookup: str, value: Any) -> Line | None:
        name, _separator, last = (lookup, "", "exact") if lookup in self.widget.fields else lookup.rpartition("__")
        if (chosen := self.widget.fields.get(name)) is None:
            return None
        for key, comparison in chosen.comparisons.items():
            if comparison.lookup == last and comparison.value is not None and comparison.value == value:
                return Line(name, key)
        texts = [self._text(chosen, each) for each in (value if isinstance(value, list) else [value])]
        is_whole = last in chosen.comparisons and bool(texts) and None not in texts
        return Line(name, last, [str(each) for each in texts]) if is_whole else None

    def _text(self, chosen: ConditionField, value: Any) -> str | None:
        """How a stored value stands in a line. None if saving that line would store something else."""
        if value == {ME: []} and chosen.kind == "user":
            return THEMSELVES
        if isinstance(value, dict) or value in (None, "") or "\n" in str(value) or "\r" in str(value):
            return None
        if chosen.field.is_relation:
            return str(value) if self.widget.source(chosen).get([value]) else None
        if chosen.choices:
            return str(value) if str(value) in (str(key) for key, _label in chosen.choices) else None
        if chosen.kind != "datetime":
            return str(value)
        moment = datetime.fromisoformat(value)
        local = timezone.localtime(moment) if timezone.is_aware(moment) else moment
        return None if local.second or local.microsecond else f"{local:%Y-%m-%dT%H:%M}"

    def has_changed(self, initial: Any, data: Any) -> bool:
        return bool((initial or Typed()) != data)

    def to_python(self, value: Any) -> Any:
        if value.lines and value.json:
            raise ValidationError(_("Use either the lines or the box for JSON, not both."))
        if value.json:
            return forms.JSONField().to_python(value.json)
        lookups = [self._lookup(line) for line in value.lines]
        if len(dict(lookups)) < len(lookups):
            raise ValidationError(_("Two lines ask the same of the same field. Remove one of them."))
        return dict(lookups) or None

    def validate(self, value: Any) -> None:
        """An empty dict or list is left for `grant()` to refuse, or it would pass for no condition."""
        if value is None and self.required:
            raise ValidationError(self.error_messages["required"], "required")

    def _lookup(self, line: Line) -> tuple[str, Any]:
        if not line.name:
            raise ValidationError(_("A line has a value but no field. Choose one, or empty the line."))
        if (chosen := self.widget.fields.get(line.name)) is None or line.comparison not in chosen.comparisons:
            raise ValidationError(_("This field or comparison does not go with what is chosen above."))
        comparison = chosen.comparisons[line.comparison]
        lookup = line.name if comparison.lookup == "exact" else f"{line.name}__{comparison.lookup}"
        if comparison.value is not None:
            return lookup, comparison.value
        if not line.values or (len(line.values) > 1 and comparison.lookup != "in"):
            raise ValidationError(_("“%s” needs one value to be compared with.") % chosen.label)
        values = [self._value(chosen, text) for text in line.values]
        return lookup, values if comparison.lookup == "in" else values[0]

    def _value(self, chosen: ConditionField, text: str) -> Any:
        if not chosen.field.is_relation:
            by_text = {str(key): key for key, _label in chosen.choices}
            return by_text.get(text, _PARSERS[chosen.kind]().clean(text) if chosen.kind in _PARSERS else text)
        if not (rows := self.widget.source(chosen).get([text])):
            raise ValidationError(_("There is no such %(model)s.") % {"model": self.widget.source(chosen).kind})
        return {ME: []} if rows[0] == THEMSELVES else rows[0].pk
