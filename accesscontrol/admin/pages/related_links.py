"""Builds links from a row's page to the changelists of its related rows, which may be too many for an inline."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from django.contrib.admin import AdminSite
from django.db.models import Model
from django.http import HttpRequest
from django.urls import reverse

from accesscontrol.engine.access import access
from accesscontrol.models.records import primary_database


def related_links(
    site: AdminSite, request: HttpRequest, field: str, row: Model, kinds: Iterable[tuple[Any, Any, Any]]
) -> list[dict[str, Any]]:
    """The template context of a link to each changelist, filtered to the rows whose `field` is `row`.

    `kinds` has (model, title, label of the add link). A model that the site lacks, or whose admin the user may not
    view, is skipped.
    """
    found = []
    for model, title, adding in kinds:
        if site.is_registered(model) and site.get_model_admin(model).has_view_permission(request):
            name, query = f"{site.name}:accesscontrol_{model._meta.model_name}", f"?{field}={row.pk}"
            may_add = site.get_model_admin(model).has_add_permission(request)
            found.append(
                {
                    "model": model,
                    "title": title,
                    "count": access(request)
                    .filter("list", model.objects.using(primary_database()).filter(**{field: row.pk}))
                    .count(),
                    "url": reverse(f"{name}_changelist") + query,
                    "add_url": reverse(f"{name}_add") + query if may_add else None,
                    "add_label": adding,
                }
            )
    return found
