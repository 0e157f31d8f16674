"""Links from a row to the lists of what belongs to it, which may be too long for an inline."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.urls import reverse

from accesscontrol.engine.access import access
from accesscontrol.models.records import primary


def related_links(site: Any, request: Any, field: str, row: Any, kinds: Iterable[tuple[Any, Any, Any]]) -> list[Any]:
    """For each (model, title, label of the add link) that the site has and the viewer could use."""
    found = []
    for model, title, adding in kinds:
        if site.is_registered(model) and site.get_model_admin(model).has_view_permission(request):
            name, query = f"{site.name}:accesscontrol_{model._meta.model_name}", f"?{field}={row.pk}"
            may_add = site.get_model_admin(model).has_add_permission(request)
            found.append(
                {
                    "title": title,
                    "count": access(request)
                    .filter("list", model.objects.using(primary()).filter(**{field: row.pk}))
                    .count(),
                    "url": reverse(f"{name}_changelist") + query,
                    "add_url": reverse(f"{name}_add") + query if may_add else None,
                    "add_label": adding,
                }
            )
    return found
