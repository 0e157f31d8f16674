"""Generates scenarios in which a principal sees part of every table, and says by the reference which part that is."""

from copy import deepcopy
from dataclasses import replace

from hypothesis import strategies as st

from tests.properties.changes import CASCADES
from tests.properties.own_tables import OwnTables
from tests.properties.reference import Judge
from tests.properties.strategies import COLOURS, KINDS, LABELS, RANKS, RELATED, WithTeams
from tests.properties.world import ALWAYS, GRANTED, Grant, Policy

TABLES = ("label", *KINDS)
FOREIGN_KEYS = {"label": (), "site": (), "shelf": ("site",), "box": ("box",), "card": ("shelf", "box")}
VALUES = {"rank": RANKS, "colour": COLOURS, "secret": RANKS, "cost": (0, 1, 2, 3)}


class Hiding(WithTeams):
    """Any column, foreign key or many-to-many field may be protected. A card with a `size` is a `PinnedCard`."""

    def policy(self, kind):
        policy = super().policy(kind)
        optional = ("colour", "labels", *FOREIGN_KEYS[kind])
        policy.protected_fields = ("secret", "cost", *(name for name in optional if self.one_in(3)))
        policy.field_rules = {
            name: {action: self.rule(kind, action, 1) for action in ("view", "change") if self.one_in(3)}
            for name in policy.protected_fields
        }
        if not self.one_in(4):
            policy.rules["view"] = ("or", GRANTED, self.rule(kind, "view"))
        return policy

    def populate(self):
        super().populate()
        if not self.one_in(4):
            lookup = self.pick([("rank", "gt", 1), ("rank", "lte", 2), ("rank", "isnull", True)])
            visible = self.pick((("predicate", 0), ("where", ((lookup,),))))
            self.world.policies["label"] = Policy(rules={"view": ("or", GRANTED, visible)})
        for (kind, _), values in self.world.rows.items():
            if kind in KINDS:
                values |= {name: self.pick(VALUES[name]) for name in ("secret", "cost")}
            if kind == "card":
                values["size"] = self.pick((None, None, 1, 2))

    def setup(self):
        for make, most in [(self.grant, 10), (self.assign, 6), (self.include, 2), (self.restrict, 2)]:
            yield from self.some(make, most // 2, most)
        for kind in self.world.policies:
            yield from self.shared(kind, ["view"])

    def shared(self, kind, actions):
        """Grants on about half of the rows, and on the fields of some."""
        for key in self.keys(kind):
            grant = Grant(("signed in",), actions[0], kind, key)
            if not self.one_in(3) and not (kind == "label" and self.one_in(2)):
                yield ("grant", grant, actions)
            if kind in KINDS and self.one_in(2):
                field = self.pick(("*", "*", self.pick(self.world.policies[kind].protected_fields)))
                yield ("grant", replace(grant, field=field), actions[:2])

    def principals(self, candidates, count):
        """Those for whom most is visible while something is hidden, and last any one of the others."""
        sizes = {each: len(visible_part(self.world, each)) for each in candidates}
        whole = sum(kind in TABLES for kind, _ in self.world.rows)
        ranked = sorted(candidates, key=lambda each: -(sizes[each] % whole))
        return [*ranked[: count - 1], self.pick(ranked[count - 1 :])]

    def hidden_changes(self, world, principal):
        """A world that looks the same to the principal. Rules read hidden data too, so each change is tried first."""
        seen = visible_part(world, principal)
        for _ in range(25):
            row = self.row(TABLES)
            name = self.pick([name for name in (*VALUES, "labels", *FOREIGN_KEYS[row[0]]) if name in world.rows[row]])
            before, world.rows[row][name] = world.rows[row][name], self.value(name)
            if before == world.rows[row][name] or visible_row(world, principal, row) != seen.get(row):
                world.rows[row][name] = before
            elif name in ("secret", "cost") or visible_part(world, principal) == seen:
                yield row, name
            else:
                world.rows[row][name] = before

    def value(self, name):
        if name == "labels":
            return [key for key in LABELS if self.one_in(2)]
        return self.pick(VALUES[name]) if name in VALUES else self.target(name)


class HidingWithOwnTables(OwnTables, Hiding):
    pass


class Writing(Hiding):
    """With rules and grants for every kind of write. No rule for `add` is negated, so a new row has a plain meaning."""

    def policy(self, kind):
        policy = super().policy(kind)
        policy.require.pop("*", None)
        parents = [("may", "view", path) for path in RELATED[kind] if path != kind]
        policy.rules["add"] = self.pick((ALWAYS, GRANTED, ("where", self.condition(kind)), *parents))
        policy.deleted_with = (policy.parent,) if policy.parent in CASCADES and not policy.public else ()
        for action in ("change", "delete"):
            policy.rules[action] = ("or", GRANTED, self.rule(kind, action))
        return policy

    def setup(self):
        yield from super().setup()
        for kind in KINDS:
            yield from self.shared(kind, self.pick((["change", "view", "delete"], ["change", "view"])))
            yield ("grant", Grant(self.holder(), "add", kind, where=self.condition(kind)), ["add", "delete"])
            yield ("grant", Grant(("signed in",), "add", kind, field=self.pick(("*", "secret"))), ["add"])


def may_view(world, principal, row, field=None):
    return row[0] not in world.policies or Judge(world, *principal).can("view", row, field)


def visible_row(world, principal, row, judge=None):
    """The row with None for each hidden value and without its hidden links, or None if it is hidden."""
    judge = judge or Judge(world, *principal)
    if row[0] in world.policies and not judge.can("view", row):
        return None
    values = world.rows[row]
    seen = {name: values[name] for name in ("id", *VALUES, "size", "labels", *FOREIGN_KEYS[row[0]]) if name in values}
    for name in world.policies[row[0]].protected_fields if row[0] in KINDS else ():
        if not judge.can("view", row, name):
            seen[name] = [] if name == "labels" else None
    if "labels" in seen and "label" in world.policies:
        seen["labels"] = [key for key in seen["labels"] if judge.can("view", ("label", key))]
    return seen


def visible_part(world, principal):
    judge = Judge(world, *principal)
    rows = {row: visible_row(world, principal, row, judge) for row in world.rows if row[0] in TABLES}
    return deepcopy({row: values for row, values in rows.items() if values is not None})


@st.composite
def scenarios(draw, maker=Hiding):
    """A scenario, and its maker, from which a test draws the rest."""
    made = maker(draw)
    return made.scenario(list), made
