"""Limits the rows that a generic view fetches, through `get_queryset`, `get_object` and `paginate_queryset`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.db import DataError
from django.db.models import Model, QuerySet
from django.http import Http404, HttpRequest
from django.utils.translation import gettext as _
from django.views.generic import dates, detail, edit
from django.views.generic.list import MultipleObjectMixin

from accesscontrol import internals
from accesscontrol.enforcement.model_access import listing_actions
from accesscontrol.enforcement.model_fields import has_policy
from accesscontrol.enforcement.reads.filters_and_ordering import QueryGuard
from accesscontrol.enforcement.reads.row_proxies import keep_allowed
from accesscontrol.enforcement.reads.single_row import fetch_row
from accesscontrol.enforcement.reads.visibility import Visibility
from accesscontrol.enforcement.writes.guard import WriteGuard
from accesscontrol.engine.access import Access
from accesscontrol.engine.denial_messages import denial
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.bound import own_fields
from accesscontrol.policy.registry import registry


def is_on_row(view: object) -> bool:
    """Whether the view is about one stored row, as a detail, update or delete view is."""
    return isinstance(view, detail.SingleObjectMixin) and not isinstance(view, edit.BaseCreateView)


def may_write(request: HttpRequest) -> bool:
    """Whether the request's method is one that may change data."""
    return request.method not in ("GET", "HEAD", "OPTIONS")


class RowGuard:
    """Filters one view's querysets, and checks the row that it fetches.

    A method that is named after one of the view's runs in its place, and is given the view's own as `original`.
    """

    def __init__(self, view: Any, access: Access, action: str | None, write_guard: WriteGuard) -> None:
        self.view = view
        self.access = access
        self.action = action
        self.write_guard = write_guard
        self.visibility = Visibility(access)
        self._in_get_object = False
        # By `id()`. The values are kept so that Python cannot reuse their ids.
        self._checked: dict[int, Any] = {}

    def get_queryset(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The view's rows, without those that the principal may not see or may not use for the view's action."""
        rows = original(*args, **kwargs)
        if isinstance(rows, QuerySet):
            # Raises for a model that has no policy.
            registry.get(rows.model)
        if isinstance(rows, QuerySet) and isinstance(self.view, dates.DateMixin):
            # A row's place in an archive gives away its date.
            date_field = self.view.get_date_field()
            if self.visibility.hideable_field(rows.model, date_field):
                rows = self.access.filter("view", rows, date_field)
        if self._in_get_object:
            # `get_object` checks the row once it is fetched.
            return self.access.prefilter("view", rows) if self.view.conceal_denied else rows
        listed_for = self.action if isinstance(self.view, MultipleObjectMixin) and self.action else "view"
        for action in listing_actions(listed_for):
            rows = keep_allowed(self.visibility, rows, action)
        return QueryGuard(self.access).mask_ordering(rows) if isinstance(rows, QuerySet) else rows

    def get_object(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The view's row. Raises `Http404` or `AccessDenied` unless it is visible and allows the view's action."""
        row = fetch_row(self.view, partial(self._fetch_visible, partial(original, *args, **kwargs)))
        if not self._is_guarded(row):
            return row
        if is_on_row(self.view) and self.action not in (None, "list"):
            self.access.check(str(self.action), row)
            self.write_guard.allow(row, str(self.action), deleting=isinstance(self.view, edit.DeletionMixin))
        if may_write(self.view.request):
            # An invalid form leaves the caller's values on the row, and they must not decide which fields it shows.
            self.visibility.check_in_bulk([row], [None, *(field.name for field in own_fields(type(row)))])
        self._checked[id(row)] = row
        return row

    def _fetch_visible(self, fetch: Callable[[], Any]) -> Any:
        outer, self._in_get_object = self._in_get_object, True
        try:
            row = internals.unwrap(fetch())
        except (Http404, ObjectDoesNotExist, OverflowError, DataError, ValidationError, ValueError) as error:
            # The last four are for a key that the column cannot hold.
            if isinstance(error, ConfigurationError):
                raise
            raise not_found() from error
        finally:
            self._in_get_object = outer
        if self._is_guarded(row):
            by_slug = getattr(self.view, "slug_url_kwarg", None) in self.view.kwargs
            self.check_visible(row, self.view.get_slug_field().split("__") if by_slug else [])
        return row

    def _is_guarded(self, row: Any) -> bool:
        return row is not None and (is_on_row(self.view) or has_policy(type(row)))

    def paginate_queryset(self, original: Callable[..., Any], rows: Any, *args: Any, **kwargs: Any) -> Any:
        """Paginate only the allowed rows, so that hidden ones count for neither pages nor totals."""
        rows = keep_allowed(self.visibility, rows, "list" if self.action == "list" else "view")
        paginated = original(rows, *args, **kwargs)
        page_rows = paginated[2]
        self._checked.update({id(rows): rows, id(page_rows): page_rows})
        return paginated

    def check_visible(self, row: Model, found_by: list[str]) -> None:
        """Raise unless the principal may view the row, and the chain of attributes that it was looked up by."""
        if not (self.access.can("view", row) and Visibility(self.access).can_view_path(row, found_by)):
            raise not_found() if self.view.conceal_denied else denial(self.access.principal, "view", model=type(row))

    def has_checked(self, value: object) -> bool:
        """Whether this very row, queryset or list has passed `get_object` or `paginate_queryset`."""
        return id(value) in self._checked


def not_found() -> Http404:
    return Http404(_("Nothing was found."))
