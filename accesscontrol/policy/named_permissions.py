"""Declares named permissions: those that belong to no model, such as `reports.generate`, views and menu items."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from django.db.models import Model
from django.utils.translation import gettext_lazy as _

from accesscontrol.exceptions import ConfigurationError, unknown
from accesscontrol.policy.constraints import MenuContext, NamedContext, ViewContext

if TYPE_CHECKING:
    from django_stubs_ext import StrOrPromise

ESCALATE = "accesscontrol.escalate"
#: The slug of the built-in role that has `ESCALATE`.
MANAGER = "permission-manager"


@dataclass(frozen=True)
class MenuEntry:
    """The arguments that `declare_menu` was given for one item."""

    url: StrOrPromise
    parent: str | None
    view: str | None
    model: type[Model] | None
    action: str


labels: dict[str, StrOrPromise] = {}
views: set[str] = set()
menus: dict[str, MenuEntry] = {}


def declare(name: str, label: StrOrPromise | None = None) -> str:
    """Make `name` a permission that can be granted, and return it."""
    if not isinstance(name, str) or not re.fullmatch(r"[\w.:-]{1,150}", name):
        raise ConfigurationError(f"{name!r} is not a permission name: use up to 150 letters, digits and _ . : -")
    labels[name] = name if label is None else label
    return name


def declare_view(name: str, label: StrOrPromise | None = None) -> str:
    """Declare the permission to open a view, which names it in `access_view`."""
    if name in menus:
        raise ConfigurationError(f"{name!r} is already a menu item.")
    views.add(declare(name, label))
    return name


def declare_menu(
    name: str,
    label: StrOrPromise,
    url: StrOrPromise = "",
    *,
    parent: str | None = None,
    view: str | None = None,
    model: type[Model] | None = None,
    action: str = "list",
) -> str:
    """Declare a menu item, after its parent.

    It shows to whoever is granted it, may open `view`, could perform `action` on a row of `model`, or sees
    one of its children.
    """
    if name in views or name in menus:
        raise ConfigurationError(f"{name!r} is already a view or a menu item.")
    if parent is not None and parent not in menus:
        raise ConfigurationError(unknown("menu item", parent, menus))
    if view is not None and view not in views:
        raise ConfigurationError(unknown("view", view, views))
    menus[declare(name, label)] = MenuEntry(url, parent, view, model, action)
    return name


def children_of(parent: str | None) -> list[str]:
    """The names of the menu items directly below `parent`; with None, the top-level ones."""
    return [name for name, entry in menus.items() if entry.parent == parent]


def context_for(name: str) -> NamedContext:
    """The context that constraints get for this permission: a view's, a menu item's or a plain one."""
    if name in views:
        return ViewContext(name)
    if name in menus:
        return MenuContext(name)
    return NamedContext(name)


def require_declared(name: str) -> str:
    """Return `name`, or raise `ConfigurationError` if no such permission is declared."""
    if not isinstance(name, str) or name not in labels:
        raise ConfigurationError(unknown("named permission", name, labels))
    return name


declare(ESCALATE, _("Give access beyond one's own"))
