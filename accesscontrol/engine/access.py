"""`access(user)`, the entry point for asking what a principal may do."""

from __future__ import annotations

import copy
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextvars import ContextVar
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from asgiref.sync import sync_to_async
from django.contrib.auth import get_user_model
from django.contrib.auth.models import AnonymousUser
from django.db import router, transaction
from django.db.models import Manager, Model, Prefetch, QuerySet
from django.http import HttpRequest

from accesscontrol import bypass, internals
from accesscontrol.engine import delete_checks, member_writes, write_checks
from accesscontrol.engine.cache import ATTRIBUTE, Cache, cache_for_request, cache_of
from accesscontrol.engine.denial_messages import denial
from accesscontrol.engine.engine import Engine
from accesscontrol.engine.explain.explanation import Explanation, explain
from accesscontrol.engine.given import Given, for_request, given_of
from accesscontrol.engine.named_permissions import MenuItem, decide_context, holds_permission, holds_role, menu_items
from accesscontrol.engine.plan.nodes import FALSE, TRUE
from accesscontrol.engine.principal import NOTHING_GIVEN, Principal, RealmKey, confine, realm_key
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.models.change_tracking import made_by
from accesscontrol.policy import named_permissions
from accesscontrol.policy.bound import own_fields
from accesscontrol.policy.constraints import AccessContext
from accesscontrol.policy.registry import registry

C = TypeVar("C", bound=AccessContext)
M = TypeVar("M", bound=Model)
P = ParamSpec("P")
T = TypeVar("T")

#: The realm of the innermost `acting_as` block that names one. Inside the block, `access(request)` is confined to it.
block_realm: ContextVar[RealmKey | None] = ContextVar("accesscontrol.block_realm", default=None)
#: A request attribute, set by `ignore_edits`: (the request's user, the copy that is used as the principal instead).
_UNEDITED = "_accesscontrol_unedited"


def _async_version(
    method: Callable[Concatenate[Access, P], T],
) -> Callable[Concatenate[Access, P], Coroutine[Any, Any, T]]:
    @wraps(method)
    async def wrapper(self: Access, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await sync_to_async(method)(self, *args, **kwargs)

    wrapper.__name__ = f"a{method.__name__}"
    return wrapper


def _queryset(rows: QuerySet[M] | Manager[M] | type[M]) -> QuerySet[M]:
    if isinstance(rows, QuerySet):
        return rows
    if isinstance(rows, Manager):
        return rows.all()
    registry.get(rows)
    return rows._default_manager.all()


def _instance(row: M) -> M:
    found: M = internals.unwrap(row)
    if not isinstance(found, Model):
        raise ConfigurationError(f"Expected a model instance, not {found!r}.")
    return found


def _request_in(source: object) -> HttpRequest | None:
    """The `HttpRequest` if `source` is Django's or DRF's request, and otherwise None."""
    request = None if issubclass(type(source), Model) else internals.http_request(source)
    return request if isinstance(request, HttpRequest) else None


class Access:
    """Answers what one principal may do. Get one from `access()`; it is cheap, and its answers stay current."""

    __slots__ = ("_block_realm", "_cache", "_for_request", "_given", "_realm_id", "_source", "_user")

    def __init__(self, source: Any, realm: Model | None = None, given: Mapping[str, Any] | None = None) -> None:
        self._source = source
        self._realm_id = None if realm is None else realm_key(realm)
        self._given = None if given is None else given_of(given)
        self._block_realm = block_realm.get()
        self._cache: Cache | None = None
        self._for_request = False

    def _bind(self) -> Cache:
        """Find the user and their cache. Put off until the first check, since `request.user` may need a query."""
        user = self._source
        cache: Cache | None = getattr(user, "__dict__", {}).get(ATTRIBUTE)
        if cache is None or cache.owner is not user:
            if (request := _request_in(user)) is not None:
                # The response will depend on the answer.
                internals.forbid_page_cache(user)
                user, self._realm_id = getattr(user, "user", None), confine(self._block_realm, self._realm_id)
                self._add_given(for_request(request))
            user = internals.unwrap(user)
            if (unedited := getattr(request, _UNEDITED, None)) is not None and unedited[0] is user:
                user = unedited[1]
            if isinstance(user, Principal):
                self._realm_id = confine(user.asked_realm, self._realm_id)
                self._add_given(given_of(user.given))
                user = user.user
            user = AnonymousUser() if user is None else user
            user_model = get_user_model()._meta.concrete_model or Model
            if not isinstance(user, user_model) and not isinstance(user, AnonymousUser):
                raise ConfigurationError(f"access() takes a user or a request, not a {type(user).__name__}.")
            cache = cache_of(user) if request is None else cache_for_request(request, user)
            self._for_request = request is not None
        self._user, self._cache = user, cache
        return cache

    def _add_given(self, defaults: Given | None) -> None:
        self._given = Given(defaults | self._given) if defaults and self._given else self._given or defaults

    @property
    def _engine(self) -> Engine:
        return (self._cache or self._bind()).engine(self._user, self._realm_id, self._for_request, self._given)

    @property
    def principal(self) -> Principal:
        """The user, together with the realm that they are confined to and their token's claims."""
        if self._cache is None:
            self._bind()
        return Principal(self._user, self._realm_id, self._given or NOTHING_GIVEN)

    def can(self, action: str, row: Model | type[Model], field: str | None = None) -> bool:
        """Whether the action is allowed on the instance as given; for a model, on every row."""
        engine = (self._cache or self._bind()).engine(self._user, self._realm_id, self._for_request, self._given)
        plan = engine.plans.get((type(row), action, field)) if type(action) is str else None  # type: ignore[arg-type]  # a model misses
        if plan is not None and (found := plan.check(row, None)) is not None:
            return found
        if isinstance(row, type):
            return engine.model_plan(row, action, field).node is TRUE
        row = _instance(row)
        return engine.check_rows([(engine.plan(type(row), action, field), row)])[0]

    def can_any(self, action: str, model: type[Model], field: str | None = None) -> bool:
        """Whether the action could be allowed on some row. Use it to show menus and buttons, not to authorize."""
        return self._engine.model_plan(model, action, field).listing is not FALSE

    def check(self, action: str, row: Model | type[Model], field: str | None = None) -> None:
        """Raise `AccessDenied` unless `can()` allows the action."""
        if not self.can(action, row, field):
            model = None
            if not field:
                model = row if isinstance(row, type) else type(_instance(row))
            raise denial(self.principal, action, [field] if field and action != "view" else [], model)

    def filter(self, action: str, rows: QuerySet[M] | Manager[M] | type[M], field: str | None = None) -> QuerySet[M]:
        """A queryset of exactly the rows on which `can()` allows the action."""
        engine, queryset = self._engine, _queryset(rows)
        return engine.filter(engine.plan(queryset.model, action, field), queryset)

    def prefilter(self, action: str, rows: QuerySet[M] | Manager[M] | type[M]) -> QuerySet[M]:
        """Like `filter()`, but without running Python predicates, so it may keep too many rows if there are any."""
        engine, queryset = self._engine, _queryset(rows)
        return engine.prefilter(engine.plan(queryset.model, action), queryset)

    def prefetch(
        self, lookup: str, rows: QuerySet[M] | Manager[M] | type[M], action: str = "view", to_attr: str | None = None
    ) -> Prefetch[Any]:
        """A `Prefetch` that loads only the related rows on which the action is allowed."""
        return Prefetch(lookup, self.filter(action, rows), to_attr)

    def get(self, rows: QuerySet[M] | Manager[M] | type[M], /, **lookups: Any) -> M:
        """Fetch one row and check `view`. Raises `DoesNotExist` or `AccessDenied`."""
        queryset = _queryset(rows)
        registry.get(queryset.model)
        row = queryset.get(**lookups)
        self.check("view", row)
        return row

    def actions(self, row: Model) -> dict[str, bool]:
        """Each action of the row's policy, and whether it is allowed."""
        return self._actions([_instance(row)])[0]

    def actions_for(self, rows: Iterable[Model]) -> dict[Any, dict[str, bool]]:
        """The result of `actions()` for each row, by primary key, with no query per row."""
        found = [_instance(row) for row in rows]
        return dict(zip((row.pk for row in found), self._actions(found), strict=True))

    def _actions(self, rows: list[Model]) -> list[dict[str, bool]]:
        engine = self._engine
        plans = {
            model: {action: engine.plan(model, action) for action in registry.get(model).bits}
            for model in {type(row) for row in rows}
        }
        verdicts = iter(engine.check_rows((plan, row) for row in rows for plan in plans[type(row)].values()))
        return [{action: next(verdicts) for action in plans[type(row)]} for row in rows]

    def fields(self, action: str, row: Model) -> set[str]:
        """The names of the fields on which the action is allowed. Empty if it is not allowed on the row."""
        engine, row = self._engine, _instance(row)
        own = [field.name for field in own_fields(type(row))]
        verdicts = engine.check_rows((engine.plan(type(row), action, name), row) for name in own)
        return {name for name, allowed in zip(own, verdicts, strict=True) if allowed}

    def has(self, name: str) -> bool:
        """Whether the named permission is held everywhere, or in the realm that the principal is confined to."""
        return holds_permission(self._engine, name)

    def has_role(self, slug: str) -> bool:
        """Whether the role is held everywhere, or in the realm that the principal is confined to."""
        return holds_role(self._engine, slug)

    def permitted_views(self) -> list[str]:
        """The names of the declared views that may be opened, sorted."""
        return [name for name in sorted(named_permissions.views) if self.has(name)]

    def permitted_menu(self) -> list[MenuItem]:
        """The menu items that the principal may see, as a tree in the order of their declaration."""
        return menu_items(self._engine, None)

    def apply(self, context: C) -> C:
        """Decide a context as this library would, and return it, so that its `permitted` can be read."""
        if not isinstance(context, AccessContext):
            raise ConfigurationError(f"apply() takes an AccessContext, not {context!r}.")
        decide_context(self._engine, context)
        return context

    def explain(self, action: str, row: Model, field: str | None = None, *, to: Any = None) -> Explanation:
        """Explain a decision. The result is truthy if `can()` is, and prints as a tree of the reasons.

        Pass a user as `to` if the explanation will be shown to them. It then raises `AccessDenied` unless they may view
        the grants on the row, and leaves out what else they may not view.
        """
        reader = None if to is None else (to if isinstance(to, Access) else Access(to))._engine
        return explain(self._engine, action, _instance(row), field, reader)

    def save(self, row: M, *, update_fields: Iterable[str] | None = None, using: str | None = None) -> M:
        """Create or update the row if the policy allows it, else raise `AccessDenied` and save nothing."""
        row = _instance(row)
        using = using or router.db_for_write(type(row), instance=row)
        only = None if update_fields is None else list(update_fields)
        create = row._state.adding or row.pk is None
        keys = {field.attname for field in row._meta.concrete_fields if field.primary_key}
        unsaved = {name: value for name, value in vars(row).items() if name in keys}
        if create and only is not None:
            raise ValueError("update_fields needs a row that is already stored.")
        options: dict[str, Any] = {"force_insert": (Model,)} if create else {"update_fields": only}
        try:
            with transaction.atomic(using=using), made_by(self.principal.user):
                write = (write_checks.begin_create if create else write_checks.begin)(self._engine_for(row), row, using)
                write_checks.check_changes([write_checks.change_by_saving(write, row, only)])
                with member_writes.explicit_write(write.engine, type(row), write.old):
                    row.save(using=using, **options)
                write_checks.check_stored([(write, row)])
                if create:
                    write_checks.announce_created(write, [row])
        except BaseException:
            # The insert is undone, and its key may go to another row, which a second save must not overwrite.
            if create:
                vars(row).update(unsaved)
                row._state.adding = True
            raise
        return row

    def delete(self, row: Model, *, using: str | None = None) -> tuple[int, dict[str, int]]:
        """Delete the row if it, and every protected row that would go with it, may be deleted."""
        row = _instance(row)
        using = using or router.db_for_write(type(row), instance=row)
        with transaction.atomic(using=using), made_by(self.principal.user):
            delete_checks.check_delete(engine := self._engine_for(row), [row], using)
            with member_writes.explicit_write(engine, None):
                return row.delete(using=using)

    def _engine_for(self, row: Model) -> Engine:
        """The engine that checks a write to this row. Uses a copy of `self`, which the caller may keep and reuse."""
        writer = copy.copy(self)
        ignore_edits(writer, row)
        return writer._engine

    acan = _async_version(can)
    acan_any = _async_version(can_any)
    acheck = _async_version(check)
    afilter = _async_version(filter)
    aprefilter = _async_version(prefilter)
    aprefetch = _async_version(prefetch)
    aget = _async_version(get)
    aactions = _async_version(actions)
    aactions_for = _async_version(actions_for)
    afields = _async_version(fields)
    ahas = _async_version(has)
    ahas_role = _async_version(has_role)
    apermitted_views = _async_version(permitted_views)
    apermitted_menu = _async_version(permitted_menu)
    aapply = _async_version(apply)
    aexplain = _async_version(explain)
    asave = _async_version(save)
    adelete = _async_version(delete)


def access(principal: Any, realm: Model | None = None, given: Mapping[str, Any] | None = None) -> Access:
    """Return the `Access` of a user, or of a request's user.

    With `realm`, a `Realm` or a tenant row, it is confined to that. Rules read the values in `given` by that name.
    """
    return Access(principal, realm, given)


def engine_of(access: Access) -> Engine:
    """The engine behind an `Access`, for the rest of this package."""
    return access._engine


def confined(access: Access, realm_id: RealmKey) -> Access:
    """The same principal's access, confined to this realm as well."""
    narrower = copy.copy(access)
    narrower._realm_id = confine(access._realm_id, realm_id)
    return narrower


@bypass.unenforced
def ignore_edits(access: Access, row: Any) -> None:
    """Make `access` use its user as stored from now on, if `row` is that user object or is cached on it.

    Otherwise the values that a form or a serializer puts on the row, such as `is_superuser`, would authorize
    themselves.
    """
    user, row = access.principal.user, internals.unwrap(row)
    if not isinstance(user, Model) or user._state.adding or not _is_user_or_cached_on(user, row):
        return
    unedited = copy.copy(user)
    internals.forget_relations(unedited)
    unedited.refresh_from_db(using=router.db_for_write(type(user), instance=user))
    if (request := _request_in(access._source)) is None:
        access._user, access._cache = unedited, cache_of(unedited)
    else:
        setattr(request, _UNEDITED, (user, unedited))
        access._user, access._cache = unedited, cache_for_request(request, unedited)


def _is_user_or_cached_on(user: Model, row: object) -> bool:
    reached: list[Model] = [user]
    for each in reached:
        cached = [other for other in internals.loaded_relations(each).values() if isinstance(other, Model)]
        reached += [other for other in cached if not any(other is seen for seen in reached)]
    return any(row is each for each in reached)
