"""Reads and changes Django's private cache of content types."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from django.apps import apps


def cached_content_types(using: str) -> Mapping[Any, Any]:
    """What Django has cached of a database's content types, by key and by (app label, model name)."""
    manager: Any = apps.get_model("contenttypes.ContentType").objects
    cached: Mapping[Any, Any] = manager._cache.get(using, {})
    return cached


def cache_content_type(using: str, pk: int, app_label: str, model: str) -> None:
    """Give Django's cache a content type that was read some other way."""
    kind: Any = apps.get_model("contenttypes.ContentType")
    kind.objects._add_to_cache(using, kind.from_db(using, ["id", "app_label", "model"], [pk, app_label, model]))


class _SplitCache(dict[Any, Any]):
    """Django's cache of content types, with `key(alias)` in place of each alias."""

    def __init__(self, key: Callable[[str], Hashable]) -> None:
        self.key = key

    def __getitem__(self, alias: str) -> Any:
        return super().__getitem__(self.key(alias))

    def get(self, alias: str, default: Any = None) -> Any:
        return super().get(self.key(alias), default)

    def setdefault(self, alias: str, default: Any = None) -> Any:
        if len(self) > 1000:
            self.clear()
        return super().setdefault(self.key(alias), default)


def split_content_types(key: Callable[[str], Hashable]) -> None:
    """Have Django cache content types by `key(alias)`, since one alias may lead to several tables of them."""
    meta, split = apps.get_model("contenttypes.ContentType")._meta, _SplitCache(key)
    managers: list[Any] = [*meta.local_managers, *meta.managers]
    for manager in managers:
        manager._cache = split
