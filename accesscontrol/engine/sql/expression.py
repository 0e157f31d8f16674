"""Wraps a plan in a Django expression for `filter()`. It becomes SQL only when the queryset is evaluated."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from django.apps import apps
from django.core.exceptions import FullResultSet
from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Expression, Lookup
from django.db.models.sql.compiler import SQLCompiler

from accesscontrol import bypass, internals
from accesscontrol.engine.freshness import tenant_schemas
from accesscontrol.engine.plan.nodes import TRUE, Node, Related, own_columns
from accesscontrol.engine.sql.writer import Columns, Writer
from accesscontrol.exceptions import ConfigurationError
from accesscontrol.policy.lookups.paths import Hop, key_aliases


class Origin(NamedTuple):
    """The location that a plan was built for. If a queryset is evaluated elsewhere, its keys mean other rows."""

    location: tenant_schemas.Location
    #: The database that the queryset was bound to, if any.
    using: str | None
    #: Builds the plan again, for the location that is current when it is called.
    rebuild: Callable[[], Node] | None


def _model(label: str) -> type[models.Model]:
    return apps.get_model(label)


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # By label, since the model behind a many-to-many field cannot be imported.
        if isinstance(obj, type) and issubclass(obj, models.Model):
            return _model, (obj._meta.label,)
        return NotImplemented


class _Payload:
    """Holds a plan for Django, which may hash, copy or pickle it."""

    def __init__(self, node: Node, ensures: Node | None, origin: Origin | None) -> None:
        self.node = node
        self.ensures = ensures
        self.origin = origin

    def __getstate__(self) -> bytes:
        """Without `ensures`, which counts by identity and may hold a lambda, and without the user."""
        kept = self.node if self.origin is None else (self.node, self.origin._replace(rebuild=None))
        _Pickler(buffer := io.BytesIO()).dump(kept)
        return buffer.getvalue()

    def __setstate__(self, state: bytes) -> None:
        kept, self.ensures = pickle.loads(state), None
        self.node, self.origin = (kept, None) if isinstance(kept, Node) else kept


class _Uncachable(int):
    """django-cachalot caches no query with a parameter of a type that it does not know, however deep it is nested."""


def to_sql(
    node: Node, column: Columns, connection: BaseDatabaseWrapper, home: str | None = None, pointwise: bool = False
) -> tuple[str, list[Any]]:
    """A plan as a condition in SQL. See `Writer` for the arguments."""
    writer = Writer(connection, home)
    sql, params = writer.fitted(writer.write(node, column, pointwise))
    # That cache would see neither the tables of the subqueries nor the passing of time.
    if apps.is_installed("cachalot") and ("SELECT " in sql or node.volatile):
        return f"({sql} AND 1 = %s)", [*params, _Uncachable(1)]
    return f"({sql})", list(params)


class _PlanExpression(Expression):
    """A plan as an expression. Its columns are source expressions, so Django can alias and join them."""

    def __init__(self, payload: _Payload, model: type[models.Model]) -> None:
        super().__init__(models.BooleanField())
        self.payload = payload
        self.model = model
        self.fields = list(dict.fromkeys([*own_columns(payload.node), *([model._meta.pk] if payload.origin else [])]))
        aliases = key_aliases(model)
        self.columns: list[Any] = [
            internals.Column("pk" if field in aliases else field.attname) for field in self.fields
        ]

    def get_source_expressions(self) -> list[Any]:
        return self.columns

    def set_source_expressions(self, expressions: Sequence[Any]) -> None:
        self.columns = list(expressions)

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        # A plan reads the stored values, also where enforcement hides them from the rest of the query.
        with bypass.Block(bypass.LIBRARY):
            columns = (compiler.compile(column)[0] for column in self.columns)
            names = dict(zip(self.fields, columns, strict=True))
            node, home = self._plan_for(connection.alias)
            if node is TRUE:
                raise FullResultSet
            return to_sql(node, names.__getitem__, connection, home)

    def _plan_for(self, alias: str) -> tuple[Node, str | None]:
        """The plan for the rows that the query is about to read, and the database of its grants."""
        origin = self.payload.origin
        if origin is None or not tenant_schemas.may_change():
            return self.payload.node, None
        here = tenant_schemas.current()
        # A router has turned to another database, and the query has not followed it.
        stays = here.alias != origin.location.alias and alias in (origin.location.alias, origin.using)
        if (tenant_schemas.of(origin.location.alias) if stays else here) == origin.location:
            return self.payload.node, origin.location.alias
        if stays or origin.rebuild is None:
            raise ConfigurationError(
                f"This queryset of {self.model._meta.label} was filtered for another schema or database. "
                "Filter it again where it is used."
            )
        key = self.model._meta.pk
        # In a subquery, since the query has only the columns that the first plan reads.
        return Related(origin.rebuild(), Hop(key, self.model, key)), None


class _BareCondition(Lookup):
    """Keeps Django from adding `= true`, which would hide the indexes from MySQL."""

    prepare_rhs = False

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        return compiler.compile(self.lhs)


def condition(node: Node, model: type[models.Model], ensures: Node | None = None, origin: Origin | None = None) -> Any:
    """An argument for `filter()` on `model` that keeps the rows for which `node` holds.

    `ensures` is the plan that those rows are then known to satisfy.
    """
    return _BareCondition(_PlanExpression(_Payload(node, ensures, origin), model), True)


def is_filtered(queryset: models.QuerySet[Any] | SQLCompiler, node: Node) -> bool:
    """Whether the query already has a condition that ensures this very plan."""
    return any(
        isinstance(term, _BareCondition) and term.lhs.payload.ensures is node for term in internals.conjuncts(queryset)
    )
