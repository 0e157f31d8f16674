"""Helpers for a project's own views."""

from accesscontrol.shortcuts.fetching import aget_allowed_or_404, get_allowed_or_404
from accesscontrol.shortcuts.holders import Share, holders_of

__all__ = ["Share", "aget_allowed_or_404", "get_allowed_or_404", "holders_of"]
