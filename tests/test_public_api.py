"""What is public is promised, so tests/public_api.txt changes only by gaining names and optional arguments."""

import inspect
from importlib import import_module
from pathlib import Path

MODULES = ["", ".admin", ".backends", ".decorators", ".middleware", ".models", ".rest", ".signals", ".testing"]
MODULES += [".shortcuts", ".tokens.members"]


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def surface():
    for module in (import_module(f"accesscontrol{name}") for name in MODULES):
        for name in sorted(module.__all__):
            value = getattr(module, name)
            called = inspect.isfunction(value) or name.endswith("Context")
            yield f"{module.__name__}.{name}{signature(value) if called else ''}"
    for name, method in inspect.getmembers(import_module("accesscontrol").Access, inspect.isfunction):
        if not name.startswith("_"):
            yield f"accesscontrol.Access.{name}{signature(method)}"


def test_the_public_names_and_their_arguments_are_those_promised():
    assert list(surface()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()
