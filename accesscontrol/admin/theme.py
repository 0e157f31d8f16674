"""What our pages are built on: Django's admin or, where it is installed, django-unfold."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from django import forms
from django.apps import apps

IS_UNFOLD = apps.is_installed("unfold")

if TYPE_CHECKING:
    from django.contrib import admin as _admin
else:
    # Unfold's templates replace Django's on every site, and need the options and widgets of its own classes.
    _admin = import_module("unfold.admin" if IS_UNFOLD else "django.contrib.admin")

ModelAdmin, TabularInline = _admin.ModelAdmin, _admin.TabularInline

STYLE = forms.Media(
    css={"all": ["accesscontrol/admin.css", *(["accesscontrol/unfold.css"] if IS_UNFOLD else [])]},
    js=["accesscontrol/admin.js"],
)
