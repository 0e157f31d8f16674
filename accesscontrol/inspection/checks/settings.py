"""The system checks of the settings, and of the interceptors that they name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any

from django.conf import settings as django_settings
from django.core import checks
from django.utils.module_loading import import_string

from accesscontrol.conf import CHOICES, DEFAULTS
from accesscontrol.exceptions import unknown
from accesscontrol.inspection.bytecode import names_used_by
from accesscontrol.inspection.checks.messages import RENAME, Messages, error, warning
from accesscontrol.inspection.checks.spelling import nearest, squashed

_PERMISSIONS = "DEFAULT_PERMISSION_CLASSES"
#: What other frameworks call the hooks of an interceptor.
_OTHER_HOOKS = {
    **dict.fromkeys(["before", "authenticate", "before_request", "pre_handle", "pre_call"], "before_handler"),
    **dict.fromkeys(["after", "after_handler", "on_success", "post_handle", "post_call"], "success"),
    **dict.fromkeys(["suitable", "is_suitable_for_operation"], "is_suitable"),
}


def check_settings(**kwargs: Any) -> Messages:
    """Report unknown keys (E007) and invalid values (E008) in the `ACCESSCONTROL` setting."""
    given = getattr(django_settings, "ACCESSCONTROL", {})
    if not isinstance(given, Mapping):
        return [checks.Error("ACCESSCONTROL is not a dict.", hint="Make it one.", id="accesscontrol.E008")]
    found: Messages = []
    for name, value in given.items():
        if name not in DEFAULTS:
            hint = f"The keys of ACCESSCONTROL are {', '.join(DEFAULTS)}."
            found.append(checks.Error(unknown("setting", name, DEFAULTS), hint=hint, id="accesscontrol.E007"))
        elif name in CHOICES:
            if value not in CHOICES[name]:
                hint = f"It is {' or '.join(map(repr, CHOICES[name]))}."
                found.append(error("E008", f"ACCESSCONTROL[{name!r}] cannot be {value!r}.", hint))
        elif not _is_valid_value(value, DEFAULTS[name]):
            hint = f"The default is {DEFAULTS[name]!r}."
            found.append(error("E008", f"ACCESSCONTROL[{name!r}] cannot be {value!r}.", hint))
    return found


def _is_valid_value(value: Any, default: object) -> bool:
    """Whether the value is of the same kind as the option's default. A string must be an importable path."""
    if default is None:
        return value is None or callable(value) or _importable(value)
    if isinstance(default, bool):
        return isinstance(value, bool)
    if isinstance(default, int | float):
        return type(value) in (int, type(default)) and value >= 0
    if isinstance(default, str):
        return _importable(value)
    return isinstance(value, list | tuple) and all(map(_importable, value))


def _importable(path: object) -> bool:
    try:
        return isinstance(path, str) and import_string(path) is not None
    except ImportError:
        return False


def check_setting_names(**kwargs: Any) -> Messages:
    """Report our options or permission classes under a setting name that nothing reads (E016)."""
    return [
        error("E016", f"The setting {name} is not read. Did you mean {meant}?", "Move its value there.")
        for name, meant in (*_misplaced_options(), *_misplaced_permissions())
    ]


def _dict_setting(name: str) -> Mapping[Any, Any]:
    value = getattr(django_settings, name, None)
    return value if isinstance(value, Mapping) else {}


def _misplaced_options() -> Iterator[tuple[str, str]]:
    """Our options under another name, as (found, meant). A name alone is no proof: ACCESS_CONTROL may be for CORS."""
    real = _dict_setting("ACCESSCONTROL")
    flat = {squashed(f"ACCESSCONTROL_{key}"): key for key in DEFAULTS}
    for name in dir(django_settings):
        if name == "ACCESSCONTROL" or not name.isupper():
            continue
        if squashed(name) in flat and flat[squashed(name)] not in real:
            yield name, f"ACCESSCONTROL[{flat[squashed(name)]!r}]"
        elif "accesscontrol" in squashed(name) or nearest(name, ["ACCESSCONTROL"]):
            keys = [nearest(key, DEFAULTS) for key in _dict_setting(name)]
            if any(key is not None and key not in real for key in keys):
                yield name, "ACCESSCONTROL"


def _misplaced_permissions() -> Iterator[tuple[str, str]]:
    """Our permission classes, given as DRF's default in a place where DRF does not look."""
    if _PERMISSIONS in _dict_setting("REST_FRAMEWORK"):
        return
    places = {}
    for name in filter(str.isupper, dir(django_settings)):
        if nearest(name, [_PERMISSIONS]):
            places[name] = getattr(django_settings, name)
        elif "restframework" in squashed(name) or nearest(name, ["REST_FRAMEWORK"]):
            places |= {
                f"{name}[{key!r}]": value for key, value in _dict_setting(name).items() if "PERM" in str(key).upper()
            }
    for place, value in places.items():
        if "accesscontrol.rest." in repr(value):
            yield place, f"REST_FRAMEWORK[{_PERMISSIONS!r}]"


def check_interceptors(**kwargs: Any) -> Messages:
    """Report interceptors that have a misnamed method or cannot be used as they are (E017, W011)."""
    paths = _dict_setting("ACCESSCONTROL").get("INTERCEPTORS", [])
    if not _is_valid_value(paths, []):
        return []  # Reported as a bad setting.
    return [message for path in paths for message in _check_interceptor(path, import_string(path))]


def _check_interceptor(path: str, found: Any) -> Iterator[checks.CheckMessage]:
    # Imported late, since DRF reads its settings on import.
    from accesscontrol.rest.exposure.interceptors import METHODS, flaw_of, has_method

    places = [vars(each) for each in (found if isinstance(found, type) else type(found)).__mro__]
    used_names, flaw = {*METHODS, *names_used_by(found)}, flaw_of(found)
    misnamed = [
        (name, meant)
        for at, place in enumerate(places)
        for name, value in place.items()
        if isinstance(value, FunctionType | classmethod | staticmethod) and not name.startswith("_")
        if name not in used_names and (meant := nearest(name, METHODS) or _OTHER_HOOKS.get(name))
        # A base's method of the right name does not help: this one was meant to replace it.
        if not any(meant in nearer for nearer in places[: at + 1])
    ]
    for name, meant in misnamed:
        message = f"Nothing calls {name}() of the interceptor {path!r}. Did you mean {meant!r}?"
        sure = bool(flaw or nearest(name, METHODS))
        yield error("E017", message, RENAME) if sure else warning("W011", message, RENAME)
    if flaw and not misnamed and any(has_method(found, name) for name in METHODS):
        yield error("E017", f"The interceptor {path!r} {flaw}", "See the interceptors in the documentation.")
