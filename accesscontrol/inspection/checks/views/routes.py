"""The system check of the views in the URLconf. It reads their classes, and runs none of their code."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.core.checks import CheckMessage

from accesscontrol.inspection.checks.messages import Messages
from accesscontrol.inspection.urlconf import routes


def check_views(**kwargs: Any) -> Messages:
    """Run the checks of `attributes` and `guards` on every route, and report each mistake once."""
    # A view has several routes, and each finds the same mistake.
    return list({(each.id, each.msg, each.obj): each for each in _messages()}.values())


def _messages() -> Iterator[CheckMessage]:
    urls = list(routes())
    # Imported late: DRF's views import the project's default classes, which may need every app to be ready.
    from accesscontrol.inspection.checks.views import attributes, guards
    from accesscontrol.inspection.routed_views import routes_by_class

    yield from guards.check_default_permissions()
    for url, callback in urls:
        yield from guards.check_function(url, callback)
    for siblings in routes_by_class(urls).values():
        yield from attributes.check_parent_argument(siblings)
        for route in siblings:
            yield from attributes.check_names(route)
            yield from attributes.check_methods(route)
            yield from attributes.check_keys(route, siblings)
            yield from attributes.check_values(route)
            yield from guards.check_extra_actions(route)
            yield from guards.check_combination(route)
            yield from guards.check_unread_attributes(route, siblings)
            yield from guards.check_exposed_by_decorators(route, siblings)
            yield from guards.check_bases(route)
