"""What our pages are built on: Django's admin or, where it is installed, django-unfold."""

from __future__ import annotations

from typing import TYPE_CHECKING

from django import forms
from django.apps import apps
from django.http import HttpRequest

IS_UNFOLD = apps.is_installed("unfold")

if TYPE_CHECKING or not IS_UNFOLD:
    from django.contrib.admin import ModelAdmin, TabularInline
else:
    # Unfold's templates replace Django's on every site, and need the options and widgets of its own classes.
    from unfold.admin import ModelAdmin, TabularInline

__all__ = ["IS_UNFOLD", "STYLE", "ModelAdmin", "TabularInline", "is_site_search"]

STYLE = forms.Media(
    css={"all": ["accesscontrol/admin.css", *(["accesscontrol/unfold.css"] if IS_UNFOLD else [])]},
    js=["accesscontrol/admin.js"],
)


def is_site_search(request: HttpRequest) -> bool:
    """Whether the request is for unfold's search across all the models of a site."""
    return IS_UNFOLD and getattr(request.resolver_match, "url_name", None) == "search"
