"""Says in plain words what a rule or a condition asks of a row ("it") and of a user ("they")."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import F, Model, Q, QuerySet
from django.utils import formats, timezone
from django.utils.timesince import timesince
from django.utils.translation import gettext as _
from django.utils.translation import gettext_lazy

from accesscontrol.policy import rules
from accesscontrol.policy.lookups.choice_labels import choices_of
from accesscontrol.policy.lookups.me import GivenReference, Reference, me, steps_of
from accesscontrol.policy.lookups.now import Now
from accesscontrol.policy.lookups.paths import Path, lookup_path, relation_path

#: Gives the name of the row that a path leads to and that has this key, or None if it must not be named.
RowName = Callable[[Path, Any], str | None]

#: What each lookup is called between a field and its value.
COMPARISONS = {
    "exact": gettext_lazy("is"),
    "iexact": gettext_lazy("is, in any case,"),
    "in": gettext_lazy("is one of"),
    "gt": gettext_lazy("is more than"),
    "gte": gettext_lazy("is at least"),
    "lt": gettext_lazy("is less than"),
    "lte": gettext_lazy("is at most"),
    "range": gettext_lazy("is between"),
    "contains": gettext_lazy("contains exactly"),
    "icontains": gettext_lazy("contains"),
    "startswith": gettext_lazy("starts with exactly"),
    "istartswith": gettext_lazy("starts with"),
    "endswith": gettext_lazy("ends with exactly"),
    "iendswith": gettext_lazy("ends with"),
}
#: The same for dates and times.
IN_TIME = {
    "gt": gettext_lazy("is after"),
    "gte": gettext_lazy("is not before"),
    "lt": gettext_lazy("is before"),
    "lte": gettext_lazy("is not after"),
}


def of_rule(rule: rules.Rule, model: type[Model], action: str, negated: bool = False) -> str:
    """The rule's label, or else what it says of a row of `model`. With `negated`, the opposite."""
    if rule.text is not None:
        return _unless(str(rule.text), negated)
    match rule:
        case rules.NotRule():
            return of_rule(rule.part, model, action, not negated)
        case rules.AnyRule() | rules.AllRule():
            texts = [_bracketed(of_rule(part, model, action), _is_compound(part, rule)) for part in rule.parts]
            return _unless(_joined(texts, isinstance(rule, rules.AnyRule)), negated)
        case rules.Fixed():
            return _("it is open to all") if rule.value != negated else _("it is open to nobody")
        case rules.Where():
            return of_condition(~rule.condition if negated else rule.condition, model)
        case rules.UserIs():
            return of_condition(~rule.condition if negated else rule.condition, get_user_model(), is_user=True)
    return _unless(_other_leaf(rule, model, action), negated)


def _other_leaf(rule: rules.Rule, model: type[Model], action: str) -> str:
    match rule:
        case rules.Granted(on=None):
            return _("a grant or role gives %s") % (rule.action or action)
        case rules.Granted():
            values = {"action": rule.action or action, "it": _noun(lookup_path(model, rule.on).named)}
            return _("a grant or role gives %(action)s on %(it)s") % values
        case rules.May():
            it = _("it") if rule.on is None else _noun(lookup_path(model, rule.on).named)
            return _("they may %(action)s %(it)s") % {"action": rule.action, "it": it}
        case rules.Every():
            inner = of_rule(rule.rule, relation_path(model, rule.path)[-1].model, action)
            name = field_name(lookup_path(model, rule.path).named[-1])
            return _("for each of its %(things)s, %(rule)s") % {"things": name, "rule": inner}
        case rules.HasRole():
            return _("they have the role “%s” here") % rule.slug
        case rules.PythonRule():
            name = getattr(rule.function, "__name__", "")
            return _("the check “%s” passes") % name if name.isidentifier() else _("a check in the code passes")
        case rules.SharesTarget():
            return _("they may share what this is about")
    return _("a role gives %s, wherever it is assigned") % action


def _is_compound(part: rules.Rule, whole: rules.Rule) -> bool:
    if isinstance(part, rules.Where | rules.UserIs):
        return part.text is None and len(part.condition) > 1
    return part.text is None and isinstance(part, rules.AnyRule | rules.AllRule) and type(part) is not type(whole)


def _unless(text: str, negated: bool) -> str:
    return _("it is not so that %s") % text if negated else text


def _bracketed(text: str, is_needed: bool) -> str:
    return f"({text})" if is_needed else text


def _joined(texts: Sequence[str], is_any: bool) -> str:
    return (_(" or ") if is_any else _(" and ")).join(texts)


def of_condition(condition: Q, model: type[Model], row_name: RowName | None = None, is_user: bool = False) -> str:
    """Django's lookups on `model` in words. With `is_user`, they are about the user."""

    def text_of(child: Any, negated: bool = False) -> str:
        if isinstance(child, tuple):
            return _lookup(model, child[0], child[1], negated, row_name, is_user)
        if not isinstance(child, Q):
            return _unless(_("a test in the code passes"), negated)
        if len(child) == 1:
            return text_of(child.children[0], negated != child.negated)
        texts = [_bracketed(text_of(each), isinstance(each, Q) and len(each) > 1) for each in child.children]
        text = _joined(texts, child.connector != Q.AND)
        text = _("either %s, but not both") % text if child.connector == Q.XOR else text
        return _unless(text, negated != child.negated)

    return text_of(condition)


def field_name(field: Any) -> str:
    """What people call a field or a reverse relation."""
    if hasattr(field, "verbose_name"):
        return str(field.verbose_name)
    meta = field.related_model._meta
    return str(meta.verbose_name if field.one_to_one else meta.verbose_name_plural)


def _noun(named: Sequence[Any], is_user: bool = False) -> str:
    """Such as "its reviewer", or "one of the members of its project"."""
    text = ""
    for position, field in enumerate(named):
        if position and getattr(field, "primary_key", False):
            break
        is_many, values = field.many_to_many or field.one_to_many, {"name": field_name(field), "owner": text}
        if text:
            text = (_("one of the %(name)s of %(owner)s") if is_many else _("the %(name)s of %(owner)s")) % values
        elif is_user:
            text = (_("one of their %(name)s") if is_many else _("their %(name)s")) % values
        else:
            text = (_("one of its %(name)s") if is_many else _("its %(name)s")) % values
    return text


def _lookup(model: type[Model], name: str, value: Any, negated: bool, row_name: RowName | None, is_user: bool) -> str:
    path = lookup_path(model, name)
    *transforms, last = path.suffix
    if last not in COMPARISONS and last not in ("isnull", "regex", "iregex"):
        transforms, last = [*transforms, last], "exact"
    noun = _noun(path.named, is_user)
    for each in transforms:
        noun = _("the %(name)s of %(owner)s") % {"name": each.replace("_", " "), "owner": noun}
    if last == "isnull" or (last == "exact" and value is None):
        is_empty = (value is None or bool(value)) != negated
        return (_("%s is empty") if is_empty else _("%s is not empty")) % noun
    if last == "exact" and isinstance(value, Reference) and value in (me, me.pk, me.id):
        is_own_account = len(path.named) == 1 and getattr(path.named[0], "primary_key", False)
        noun = _("this user") if is_own_account else noun
        return (_("they are not %s") if negated else _("they are %s")) % noun
    items = value if last in ("in", "range") and isinstance(value, list | tuple | set | frozenset) else [value]
    texts = [_value(model, path, each, row_name, bool(transforms)) for each in items] or [_("nothing")]
    values = {"field": noun, "value": _joined(texts, False) if last == "range" else ", ".join(texts)}
    if last == "exact" and negated:
        return _("%(field)s is not %(value)s") % values
    names = COMPARISONS | IN_TIME if isinstance(next(iter(items), None), date | time | Now) else COMPARISONS
    values["comparison"] = str(names.get(last, _("matches")))
    return _unless(_("%(field)s %(comparison)s %(value)s") % values, negated)


def _value(model: type[Model], path: Path, value: Any, row_name: RowName | None, is_transformed: bool) -> str:
    if isinstance(value, Reference):
        return _reference(value)
    if isinstance(value, Now):
        return _moment(value.offset)
    if type(value) is F:
        return _noun(lookup_path(model, vars(value)["name"]).named)
    if isinstance(value, Model | QuerySet) or hasattr(value, "resolve_expression"):
        return _("what the code names")
    if row_name is not None and (name := row_name(path, value)) is not None:
        return name
    if isinstance(value, bool):
        return _("yes") if value else _("no")
    labels = [] if is_transformed else [label for each, label in choices_of(path.column) if each == value]
    if labels or not isinstance(value, int | float | Decimal | date | time):
        return _("“%s”") % str(next(iter(labels), value))
    if isinstance(value, datetime) and timezone.is_aware(value):
        value = timezone.localtime(value)
    return str(formats.localize(value))


def _reference(value: Reference) -> str:
    steps = [step.removesuffix("_id").replace("_", " ") for step in steps_of(value)]
    if isinstance(value, GivenReference):
        return _("the “%s” that came with the request") % " ".join(steps)
    if steps[:1] == ["claims"]:
        return _("the “%s” in their sign-in token") % ".".join(steps_of(value)[1:])
    return _("their %s") % " ".join(steps) if steps else _("the user themselves")


def _moment(offset: timedelta) -> str:
    if not offset:
        return _("now")
    start = datetime(2000, 1, 1)
    span = timesince(start, start + abs(offset)) if abs(offset) >= timedelta(minutes=1) else str(abs(offset))
    return (_("%s ago") if offset < timedelta() else _("%s from now")) % span
