"""Reads a project's bytecode, without running it, to learn which names it uses.

The system checks need this to tell the project's own attributes from misspellings of this package's.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from inspect import getattr_static
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_LIBRARIES = ("accesscontrol", "builtins", "django", "rest_framework")
#: Where decorators and descriptors keep their function.
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "real_func")


def is_library(module: object) -> bool:
    """Whether the dotted name is in Python's built-ins, Django, DRF or this package."""
    return str(module).partition(".")[0] in _LIBRARIES


def own_classes(kind: type) -> list[type]:
    """The class and its bases, without the bases that come from Python, Django, DRF or this package."""
    # The class itself always counts: one that `type()` or `@api_view` made can claim any module.
    return [each for each in kind.__mro__ if each is kind or not is_library(each.__module__)]


def names_used_by(*things: Any) -> set[str]:
    """The attribute names and the strings in these functions, or in the methods of these classes and objects."""
    return {name for thing in things for code in _code_of(thing) for name in (*code.co_names, *_strings(code))}


def values_used_by(function: Any, depth: int = 3) -> list[Any]:
    """What a function names in its module or its closure, and in turn what the functions among those name.

    A library's functions are followed through their closures only, which is where a decorator keeps its arguments.
    """
    function = function.__func__ if type(function) is MethodType else function
    if type(function) is not FunctionType or not depth:
        return []
    values = closure_of(function)
    if not is_library(function.__globals__.get("__name__")):
        names = {name for code in _with_nested_code(function.__code__) for name in code.co_names}
        # A module is one of the places to look in, for `models.Document` and for an import inside the function.
        places = [function.__globals__, *(vars(sys.modules[name]) for name in names if sys.modules.get(name))]
        for place in places:
            named = [place[name] for name in sorted(names) if name in place]
            values += named
            modules = [vars(each) for each in named if type(each) is ModuleType]
            places += [each for each in modules if not any(each is seen for seen in places)]
    return values + [value for each in values for value in values_used_by(each, depth - 1)]


def closure_of(function: object) -> list[Any]:
    """The values in a function's closure. Empty for anything else."""
    values = []
    for cell in function.__closure__ or () if type(function) is FunctionType else ():
        with suppress(ValueError):  # an empty cell
            values.append(cell.cell_contents)
    return values


def assigns(modules: Iterable[ModuleType], name: str) -> bool:
    """Whether a function or method of these modules sets an attribute of this name, or passes it as a keyword."""
    for module in modules:
        for member in list(vars(module).values()):
            if issubclass(type(member), FunctionType | type) and member.__module__ == module.__name__:
                for code in _code_of(member):
                    if name in _strings(code) or (name in code.co_names and name in _assigned_attributes(code)):
                        return True
    return False


def _assigned_attributes(code: CodeType) -> set[str]:
    return {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_ATTR"}


def _strings(code: CodeType) -> set[str]:
    constants = [item for each in code.co_consts for item in (each if type(each) is tuple else [each])]
    return {each for each in constants if type(each) is str}


def _code_of(thing: Any) -> Iterator[CodeType]:
    """The code objects of a function, of a module's functions, or of the methods of a class or an object."""
    if type(thing) is FunctionType:
        members = [thing]
    elif type(thing) is ModuleType:
        members = list(vars(thing).values())
    else:
        classes = own_classes(thing if issubclass(type(thing), type) else type(thing))
        members = [member for each in classes for member in vars(each).values()]
    for member in members:
        for function in _functions(member):
            yield from _with_nested_code(function.__code__)


def _functions(member: object, depth: int = 5) -> Iterator[FunctionType]:
    """The member itself if it is a function, and the functions that it wraps as a decorator or a descriptor."""
    if type(member) is FunctionType:
        yield member
    if not depth or not hasattr(type(member), "__get__"):
        return
    for name in _WRAPPED:
        if (inner := getattr(member, name, None) if getattr_static(member, name, None) else None) is not None:
            yield from _functions(inner, depth - 1)


def _with_nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if type(each) is CodeType:
            yield from _with_nested_code(each)
