"""The private methods of Django and DRF that enforcement replaces, and the way in which it replaces any method."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from importlib import import_module
from inspect import iscoroutinefunction
from typing import Any

from django.apps import apps

#: By our name for it: a module, the class in it if any, and the attribute.
PRIVATE: dict[str, tuple[str, str | None, str]] = {
    "begin compiling": ("django.db.models.sql.compiler", "SQLCompiler", "pre_sql_setup"),
    "select list": ("django.db.models.sql.compiler", "SQLCompiler", "get_select"),
    "from clause": ("django.db.models.sql.compiler", "SQLCompiler", "get_from_clause"),
    "results": ("django.db.models.sql.compiler", "SQLCompiler", "results_iter"),
    "execute": ("django.db.models.sql.compiler", "SQLCompiler", "execute_sql"),
    "execute insert": ("django.db.models.sql.compiler", "SQLInsertCompiler", "execute_sql"),
    "subquery": ("django.db.models.sql.query", "Query", "as_sql"),
    "join": ("django.db.models.sql.datastructures", "Join", "as_sql"),
    "where": ("django.db.models.sql.where", "WhereNode", "as_sql"),
    "extra where": ("django.db.models.sql.where", "ExtraWhere", "as_sql"),
    "raw expression": ("django.db.models.expressions", "RawSQL", "as_sql"),
    "column": ("django.db.models.expressions", "Col", "as_sql"),
    "aggregate": ("django.db.models.aggregates", "Aggregate", "as_sql"),
    "cursor": ("django.db.backends.utils", "CursorWrapper", "_execute_with_wrappers"),
    "prefetch": ("django.db.models.query", None, "prefetch_one_level"),
    "get to-one": ("django.db.models.fields.related_descriptors", "ForwardManyToOneDescriptor", "__get__"),
    "set to-one": ("django.db.models.fields.related_descriptors", "ForwardManyToOneDescriptor", "__set__"),
    "get reverse to-one": ("django.db.models.fields.related_descriptors", "ReverseOneToOneDescriptor", "__get__"),
    "reverse manager": ("django.db.models.fields.related_descriptors", None, "create_reverse_many_to_one_manager"),
    "link manager": ("django.db.models.fields.related_descriptors", None, "create_forward_many_to_many_manager"),
    "generic manager": ("django.contrib.contenttypes.fields", None, "create_generic_related_manager"),
    "admin column": ("django.contrib.admin.templatetags.admin_list", None, "lookup_field"),
    "admin read-only field": ("django.contrib.admin.helpers", None, "lookup_field"),
    "clean form fields": ("django.forms.forms", "BaseForm", "_clean_fields"),
    "handle request": ("django.core.handlers.base", "BaseHandler", "get_response"),
    "handle async request": ("django.core.handlers.base", "BaseHandler", "get_response_async"),
    "authenticate over REST": ("rest_framework.request", "Request", "_authenticate"),
}


def intercept(owner: Any, name: str, around: Callable[..., Any]) -> None:
    """Make a class's method, or a module's function, call `around(original, ...)` from now on."""
    original = vars(owner)[name]

    @wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        return around(original, *args, **kwargs)

    @wraps(original)
    async def async_replacement(*args: Any, **kwargs: Any) -> Any:
        return await around(original, *args, **kwargs)

    setattr(owner, name, async_replacement if iscoroutinefunction(around) else replacement)


def private_point(point: str) -> tuple[Any, str]:
    """The owner and the attribute that a key of `PRIVATE` stands for."""
    module, kind, name = PRIVATE[point]
    owner = import_module(module)
    return owner if kind is None else getattr(owner, kind), name


def intercept_private(point: str, around: Callable[..., Any]) -> None:
    """`intercept` one of the methods in `PRIVATE`."""
    intercept(*private_point(point), around)


def intercept_own_delete(around: Callable[..., Any]) -> None:
    """Intercept the DELETE compiler's own copy of its inherited `execute_sql`, if django-cachalot has made one."""
    compiler = import_module("django.db.models.sql.compiler").SQLDeleteCompiler
    if "execute_sql" in vars(compiler):
        intercept(compiler, "execute_sql", around)


def generic_key_descriptor() -> type:
    """The class whose `__get__` reads a `GenericForeignKey`. Django 6.1 split it from the field."""
    fields = import_module("django.contrib.contenttypes.fields")
    kind: type = getattr(fields, "GenericForeignKeyDescriptor", fields.GenericForeignKey)
    return kind


def forget_related_manager_classes() -> None:
    """Have each relation build the class of its manager again."""
    for model in apps.get_models(include_auto_created=True):
        for attribute in list(vars(model).values()):
            if hasattr(type(attribute), "related_manager_cls"):
                vars(attribute).pop("related_manager_cls", None)
