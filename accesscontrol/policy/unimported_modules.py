"""Finds files that register policies or constraints, but that nothing has imported."""

from __future__ import annotations

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

from django.db.models import Model

_DECORATORS = ("register", "constraint")


def is_about_policies(name: str) -> bool:
    """Whether the name of a module is `policies`, or close to it."""
    return "polic" in name.lower() or bool(get_close_matches(name.lower(), ["policies", "policy"], cutoff=0.8))


def unimported_policy_modules(package: str, folder: str, any_name: bool = False) -> Iterator[str]:
    """Yield the dotted names of a package's modules that register policies or constraints but are not imported.

    It reads the files and folders whose names resemble `policies`; with `any_name`, every top-level file too.
    """
    root = Path(folder)
    files = [file for file in root.glob("*.py") if any_name or is_about_policies(file.stem)]
    files += [file for inner in root.glob("*/") if is_about_policies(inner.name) for file in inner.glob("**/*.py")]
    for file in sorted(files):
        name = ".".join([package, *file.relative_to(root).with_suffix("").parts]).removesuffix(".__init__")
        if name not in sys.modules and not file.stem.startswith(("test", "conftest")) and _registers(file):
            yield name


def _registers(file: Path) -> bool:
    """Whether the file's source imports or refers to our `register` or `constraint`. The file is not run."""
    with suppress(OSError, SyntaxError, ValueError):
        source = file.read_bytes()
        for node in ast.walk(ast.parse(source)) if b"accesscontrol" in source else ():
            if isinstance(node, ast.ImportFrom) and node.module == "accesscontrol":
                if any(each.name in (*_DECORATORS, "*") for each in node.names):
                    return True
            elif isinstance(node, ast.Attribute) and ast.unparse(node) in [f"accesscontrol.{n}" for n in _DECORATORS]:
                return True
    return False


def missing_policy_advice(model: type[Model]) -> str:
    """A sentence for an error message, on what to do about a model that has no policy."""
    app = model._meta.app_config
    if app is not None and (stray := next(unimported_policy_modules(app.name, app.path), None)):
        return f"Nothing imports {stray}: only a module named policies is imported at start-up."
    return f"Register one in an app's policies.py, with @register({model.__name__})."
