"""Reads what lies above many rows at once: their parents, further ancestors and tenants.

The number of queries depends on the models and on the depth of a tree, not on the number of rows.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from django.db.models import Model

from accesscontrol.models.fixtures import database_of_targets
from accesscontrol.models.migrating import missing_columns
from accesscontrol.policy.bound import BoundPolicy
from accesscontrol.policy.hierarchy import Step
from accesscontrol.policy.lookups.paths import Field, Hop, base_field, key_aliases
from accesscontrol.trail import stored_rows

#: A row: its policy, and its key as `get_prep_value` gives it.
RowId = tuple[BoundPolicy, Any]


class Links(NamedTuple):
    """The rows that one row points to. Rows with equal links have the same place."""

    #: Its parents of other models.
    parents: tuple[RowId, ...] = ()
    #: Its parent of the same model.
    tree: tuple[RowId, ...] = ()
    #: Where its `tenant_steps` end.
    to_tenants: tuple[RowId, ...] = ()
    #: The row itself, if it is a tenant.
    tenant: tuple[RowId, ...] = ()
    #: Without a tenant of its own, it is in those of its parent in its tree.
    inherits: bool = False


def _steps(policy: BoundPolicy) -> tuple[list[Step], ...]:
    """The steps for each of the first four fields of `Links`."""
    tree: list[Step] = [] if policy.tree is None else [((policy.tree,), policy)]
    tenant: list[Step] = [] if policy.tenant is None else [((), policy.tenant)]
    return policy.parent_steps, tree, policy.tenant_steps, tenant


def has_columns(columns: Iterable[Field], using: str) -> bool:
    """Whether these columns are there, which they may not be in a migration. `using` is the trail's database."""
    return all(missing_columns.has_column(column, database_of_targets(column.model, using)) for column in columns)


def is_readable(policy: BoundPolicy, using: str) -> bool:
    """Whether the database has all the columns that `Hierarchy` reads for the policy's rows."""
    policies, hops = [policy], set[Hop]()
    for each in policies:
        for path, above in (step for steps in _steps(each) for step in steps):
            hops.update(path)
            policies += [] if above in policies else [above]
    return has_columns([policy.key, *(end for hop in hops for end in (hop.local, hop.remote))], using)


class Hierarchy:
    """Follows relations from many rows at once, and reads none twice."""

    def __init__(self, using: str) -> None:
        self.using = using
        self._across: dict[tuple[Field, Hop], dict[Any, Any]] = defaultdict(dict)
        self._links: dict[RowId, Links] = {}

    def load(self, policy: BoundPolicy, keys: set[Any]) -> dict[Any, Links]:
        """Read all that is above these rows, and return their links. Rows that turn out to be gone are left out."""
        first = next((hops[0] for steps in _steps(policy) for hops, _ in steps if hops), None)
        present = keys if first is None else self._step(policy.model, first, keys).keys() & keys
        wanted = {policy: present}
        while wanted:
            found = {links for each in wanted.items() for links in self._read(*each)}
            wanted = defaultdict(set)
            for links in found:
                for row in (*links.parents, *links.tree, *links.to_tenants, *links.tenant):
                    if row not in self._links:
                        wanted[row[0]].add(row[1])
        return {key: self._links[policy, key] for key in present}

    def tenants(self, links: Links) -> set[RowId]:
        """The nearest tenants of a row, which may be the row itself."""
        return set(links.tenant) or self._tenants_above(links)

    def above(self, links: Links) -> set[RowId]:
        """The rows, besides itself and its nearest tenants, on which an assigned role covers a row."""
        tenants, outer = list(self.tenants(links)), set[RowId]()
        for tenant in tenants:
            further = self._tenants_above(self._links[tenant]) - outer
            outer |= further
            tenants += further
        return outer | self._ancestors([links, *(self._links[tenant] for tenant in tenants)])

    def _tenants_above(self, links: Links) -> set[RowId]:
        def named(each: Links) -> set[RowId]:
            return {tenant for row in each.to_tenants for tenant in self.tenants(self._links[row])}

        passed: set[RowId] = set()
        while not (found := named(links)) and links.inherits and links.tree and links.tree[0] not in passed:
            passed.add(links.tree[0])
            links = self._links[links.tree[0]]
        return found

    def _ancestors(self, queue: list[Links]) -> set[RowId]:
        found: set[RowId] = set()
        for links in queue:
            # A row that comes up again is in a cycle.
            further = {*links.tree, *links.parents} - found
            found |= further
            queue += [self._links[row] for row in further]
        return found

    def _read(self, policy: BoundPolicy, keys: set[Any]) -> Iterator[Links]:
        kinds = [[(step[1], self._follow(policy.model, step, keys)) for step in steps] for steps in _steps(policy)]
        inherits = policy.tree is not None and policy.declared.realm is None and bool(policy.tenant_steps)
        for key in keys:
            parents, tree, to_tenants, tenant = (
                tuple((above, ends[key]) for above, ends in kind if ends[key] is not None) for kind in kinds
            )
            links = self._links[policy, key] = Links(parents, tree, to_tenants, tenant, inherits)
            yield links

    def _follow(self, model: type[Model], step: Step, keys: set[Any]) -> dict[Any, Any]:
        """Map each key to the key of the row at the end of the step, or None."""
        (hops, above), reached = step, {key: key for key in keys}
        if above.key not in key_aliases(hops[-1].model if hops else model):
            # A multi-table child with a key of its own.
            hops = (*hops, Hop(above.key, above.model, above.key))
        for hop in hops:
            across = self._step(model, hop, set(reached.values()) - {None})
            reached, model = {key: across.get(at) for key, at in reached.items()}, hop.model
        return reached

    def _step(self, model: type[Model], hop: Hop, keys: set[Any]) -> dict[Any, Any]:
        """Map the key of each existing row, and perhaps of others, to the key of the row across the hop, or None."""
        cached = self._across[model._meta.pk, hop]
        found = self._pairs(model, model._meta.pk, keys - cached.keys(), hop.local)
        if not (hop.forward and hop.remote in key_aliases(hop.model)):
            across = self._pairs(hop.model, hop.remote, set(found.values()) - {None}, hop.model._meta.pk)
            found = {each: across.get(value) for each, value in found.items()}
        cached |= found
        return cached

    def _pairs(self, model: type[Model], column: Field, values: Iterable[Any], other: Field) -> dict[Any, Any]:
        rows = stored_rows.untracked(model, database_of_targets(model, self.using)).order_by()
        left, right = base_field(column).get_prep_value, base_field(other).get_prep_value
        return {
            left(one): None if two is None else right(two)
            for batch_filter in stored_rows.batch_filters(values, column.attname)
            for one, two in rows.filter(batch_filter).values_list(column.attname, other.attname)
        }
