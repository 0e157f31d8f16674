"""Generates writes. Each is Python text, with the steps by which the reference says what it should come to."""

from copy import deepcopy

from tests.properties import changes
from tests.properties.hiding import FOREIGN_KEYS, VALUES, may_view, visible_part
from tests.properties.reference import Judge
from tests.properties.stage import column_of
from tests.properties.strategies import KINDS, LABELS, USERS

NEW = 1000
CHILDREN = {"site": [("shelves", "shelf")], "shelf": [("cards", "card")], "box": [("boxes", "box"), ("cards", "card")]}


class DeniedError(Exception):
    pass


def columns(kind):
    return (*VALUES, "owner", *FOREIGN_KEYS[kind], *["realm"] * (kind in ("site", "box")))


def blank(kind, key):
    return dict.fromkeys((*columns(kind), "team", "size")) | {"id": key, "cost": 0, "labels": []}


class Outcome:
    """The reference for writes. Each step changes `world`, or raises `DeniedError`."""

    def __init__(self, world, principal):
        self.world, self.principal = deepcopy(world), principal
        #: It may also be refused: a box is judged before it is saved too, and it reads other boxes that are written.
        self.may_be_refused = False

    def require(self, action, row, field=None):
        if not Judge(self.world, *self.principal).can(action, row, field):
            raise DeniedError(action, row, field)

    def sees(self, row, field=None):
        return may_view(self.world, self.principal, row, field)

    def above(self, key):
        found = []
        while (key := self.world.rows["box", key]["box"]) is not None and key not in found:
            found.append(key)
        return found

    def edit(self, kind, edits, blind=True, forced=()):
        """With `blind`, the values were given without sight of the stored ones, so a hidden one counts as changed."""
        rows, changed = self.world.rows, {}
        for key, values in edits.items():
            row = (kind, key)
            self.require("view", row)
            differ = {name for name, value in values.items() if value != rows[row][name]}
            unseen = {name for name in values if blind and not self.sees(row, name)}
            for name in differ | unseen | set(forced):
                self.require("change", row, name)
                changed[key] = differ
        self.note_boxes(kind, changed)
        for key in changed:
            rows[kind, key] |= edits[key]
        self.note_boxes(kind, changed)
        policy = self.world.policies[kind]
        for key, differ in changed.items():
            self.require("change", (kind, key))
            if differ & {policy.parent, policy.realm}:
                rows[kind, NEW * 2 + key] = rows[kind, key] | {"id": NEW * 2 + key}
                self.require("add", (kind, NEW * 2 + key))
                del rows[kind, NEW * 2 + key]

    def note_boxes(self, kind, keys):
        self.may_be_refused |= kind == "box" and any(set(self.above(key)) & set(keys) for key in keys)

    def create(self, kind, new):
        for key, values in new.items():
            default = blank(kind, key)
            self.world.rows[kind, key] = default | values
            for name in (None, *(name for name, value in values.items() if value != default[name])):
                self.require("add", (kind, key), name)

    def delete(self, kind, keys):
        after = deepcopy(self.world)
        for key in keys:
            self.require("view", (kind, key))
            if (kind, key) in after.rows:
                changes.apply(after, ("delete", (kind, key)))
        for row in self.world.rows.keys() - after.rows.keys():
            parents = (self.world.follow(row, link) for link in self.world.policies[row[0]].deleted_with)
            if not any(parent in self.world.rows and parent not in after.rows for parent in parents):
                self.require("delete", row)
        self.world = after

    def link(self, kind, pairs, adding):
        """`pairs` are (key, label). Those that the principal cannot see are passed over, or refused when adding."""
        changed = {}
        for key, label in pairs:
            row, linked = (kind, key), label in self.world.rows[kind, key]["labels"]
            shown = self.sees(row, "labels") and self.sees(("label", label))
            if adding and not (self.sees(row) and self.sees(("label", label))):
                raise DeniedError("view", row, label)
            if (linked and shown) != adding:
                self.require("change", row, "labels")
                changed.setdefault(key, set()).add(label)
        for key, labels in changed.items():
            values = self.world.rows[kind, key]
            values["labels"] = sorted({*values["labels"], *labels} if adding else {*values["labels"]} - labels)
        for key in changed:
            self.require("change", (kind, key))


class Writes:
    """Each method of `SHAPES` gives the text of a write, and a function that acts it out on an `Outcome`.

    In the text, `old` has every row as it was loaded before the block, and `later` takes a call for after the block.
    """

    SHAPES = ("save", "save", "save_unchanged", "create", "delete", "update", "update", "bulk_update", "upsert")
    SHAPES += ("links", "links", "children")

    def __init__(self, maker, world, principal):
        self.maker, self.pick, self.one_in, self.some = maker, maker.pick, maker.one_in, maker.some
        self.world, self.viewer, self.seen = world, (world, principal), visible_part(world, principal)

    def write(self):
        return getattr(self, self.pick(self.SHAPES))(self.pick((*KINDS, "card")))

    def key(self, kind):
        visible = [key for each, key in self.seen if each == kind]
        return self.pick(visible if visible and not self.one_in(6) else self.maker.keys(kind))

    def keys(self, kind, least=1):
        return sorted(set(self.some(lambda: self.key(kind), least, 2)))

    def value(self, name):
        return self.pick(USERS) if name == "owner" else self.maker.value(name)

    def values(self, kind, names=None):
        return {name: self.value(name) for name in names or self.some(lambda: self.pick(columns(kind)), 1, 2)}

    def new(self, kind):
        return self.values(kind) | (self.values(kind, ["site"]) if kind == "shelf" else {})

    def model(self, kind, key):
        return "pinned" if self.world.rows[kind, key].get("size") and self.one_in(2) else kind

    def instance(self, kind, key, how=None):
        """How it is loaded, and the text that loads it."""
        how = how or self.pick(("inside", "inside", "before", "deferred")) if (kind, key) in self.seen else "before"
        only = ".only('pk')" * (how == "deferred")
        model = self.model(kind, key)
        return how, f"old[{model!r}, {key}]" if how == "before" else f"{model}.objects{only}.get(pk={key})"

    def assigned(self, kind, key, how, values):
        """Without the None that is assigned to what reads as None because it is hidden, which counts for nothing."""
        hidden = {name for name in values if how == "inside" and not may_view(*self.viewer, (kind, key), name)}
        return {name: value for name, value in values.items() if value is not None or name not in hidden}

    def matching(self, kind):
        """The text of a queryset, and the keys of the visible rows in it."""
        name = self.pick(("id", "id", "secret", "cost", "rank"))
        wanted = self.keys(kind) if name == "id" else [self.pick((1, 2, 3))]
        keys = [key for (each, key), values in self.seen.items() if each == kind and values[name] in wanted]
        return f"{kind}.objects.filter({name}__in={wanted})", keys

    # The shapes

    def save(self, kind):
        key, values = self.key(kind), self.values(kind)
        how, row = self.instance(kind, key)
        only = f"update_fields={list(values)}" * self.one_in(3)
        text = f"edited({row}, {_arguments(values)}).save({only})"
        return text, lambda o: o.edit(kind, {key: self.assigned(kind, key, how, values)}, blind=how != "before")

    def save_unchanged(self, kind):
        """Every attribute is given the value that was read from it."""
        key = self.key(kind)
        how, row = self.instance(kind, key)
        names = [*map(column_of, columns(kind)), *FOREIGN_KEYS[kind]]
        row = self.pick(("{}", "pickled({})", "refreshed({})") if how != "before" else ("{}",)).format(row)
        row = row if how == "before" else f"echoed({row}, {names})"
        call = self.pick((f"{row}.save", f"partial({kind}.objects.bulk_update, [{row}], {list(columns(kind))})"))
        if how != "before" and self.one_in(2):
            return f"later({call})", lambda o: None
        return f"{call}()", lambda o: "bulk_update" in call or o.require("view", (kind, key))

    def create(self, kind):
        new = {NEW + at: self.new(kind) for at in range(self.pick((1, 1, 2)))}
        rows = [f"{kind}(pk={key}, {_arguments(values)})" for key, values in new.items()]
        if len(new) == 1 and not self.one_in(3):
            text = self.pick((f"{rows[0]}.save()", rows[0].replace("(", ".objects.create(", 1)))
        else:
            text = f"{kind}.objects.bulk_create([{', '.join(rows)}], ignore_conflicts={self.one_in(3)})"
        return text, lambda o: o.create(kind, new)

    def delete(self, kind):
        keys = [self.key(kind)]
        rows, keys = self.matching(kind) if self.one_in(2) else (self.instance(kind, keys[0])[1], keys)
        return f"{rows}.delete()", lambda o: o.delete(kind, keys)

    def update(self, kind):
        (rows, keys), values = self.matching(kind), self.values(kind)
        if keys and self.one_in(2):
            # A right guess at a value that may be hidden.
            key, name = self.pick(keys), self.pick(("secret", "cost"))
            rows, keys, values = f"{kind}.objects.filter(pk={key})", [key], {name: self.world.rows[kind, key][name]}
        if not self.one_in(3):
            return f"{rows}.update({_arguments(values)})", lambda o: o.edit(kind, dict.fromkeys(keys, values))
        name, source = self.pick(("rank", "secret")), self.pick(("secret", "cost", "rank"))
        text = f"{rows}.update({name}=F({source!r}))"
        if len(keys) == 1 and self.one_in(2):
            row = self.instance(kind, keys[0])[1]
            text = f"edited({row}, {name}=F({source!r})).save()"
        edits = {key: {name: self.seen[kind, key][source]} for key in keys}
        return text, lambda o: o.edit(kind, edits, forced=[name])

    def bulk_update(self, kind):
        names, how = list(self.values(kind)), self.pick(("inside", "before"))
        # A column is named for all of the rows, and given a value on some.
        edits = {key: self.values(kind, names[self.pick((0, 0, -1)) :]) for key in self.keys(kind)}
        loaded = {key: self.instance(kind, key, how)[1].replace("pinned", kind) for key in edits}
        rows = ", ".join(f"edited({loaded[key]}, {_arguments(values)})" for key, values in edits.items())
        real = {key: self.assigned(kind, key, how, values) for key, values in edits.items() if (kind, key) in self.seen}
        return f"{kind}.objects.bulk_update([{rows}], {names})", lambda o: o.edit(kind, real, blind=how != "before")

    def upsert(self, kind):
        names = list(self.values(kind))
        given = {key: self.new(kind) | self.values(kind, names) for key in (self.key(kind), NEW)[: self.pick((1, 2))]}
        rows = ", ".join(f"{kind}(pk={key}, {_arguments(values)})" for key, values in given.items())
        key, *new = given

        def act(outcome):
            outcome.edit(kind, {key: self.assigned(kind, key, "inside", {name: given[key][name] for name in names})})
            outcome.create(kind, {each: given[each] for each in new})
            outcome.may_be_refused |= kind == "box" and bool(new) and key in outcome.above(NEW)

        return f"{kind}.objects.bulk_create([{rows}], update_conflicts=True, update_fields={names}, **by_key)", act

    def links(self, kind):
        word = self.pick(("add", "add", "remove", "clear", "set", "set"))
        if backwards := self.one_in(3):
            own, chosen, others = self.key("label"), self.keys(kind), self.maker.keys(kind)
            manager, shown = f"old['label', {own}].{kind}_rows", ("label", own) in self.seen
        else:
            own, chosen, others = self.key(kind), self.keys("label"), LABELS
            manager, shown = f"{self.instance(kind, own)[1]}.labels", (kind, own) in self.seen

        def pairs(keys):
            return [(key, own) if backwards else (own, key) for key in keys]

        def act(outcome):
            outcome.may_be_refused |= not shown or (kind == "box" and (backwards or own in outcome.above(own)))
            gone = {"add": [], "remove": chosen, "clear": others, "set": set(others) - set(chosen)}[word]
            had = [
                (key, label)
                for key, label in pairs(others)
                if label in self.seen.get((kind, key), {}).get("labels", ())
            ]
            outcome.link(kind, pairs(gone), adding=False)
            new = [pair for pair in pairs(chosen) if word == "add" or (word == "set" and pair not in had)]
            outcome.link(kind, new, adding=True)

        return f"{manager}.{word}({_members(word, chosen)})", act

    def children(self, kind):
        kind = self.pick(list(CHILDREN))
        (name, child), own = self.pick(CHILDREN[kind]), self.key(kind)
        word, chosen = self.pick(("add", "clear", "set") if kind != "site" else ("add",)), self.keys(child)
        had = [key for (each, key), values in self.seen.items() if each == child and values[kind] == own]
        rows = "[" + ", ".join(self.instance(child, key)[1].replace("pinned", child) for key in chosen) + "]"

        def act(outcome):
            gone = [key for key in had if word == "clear" or (word == "set" and key not in chosen)]
            outcome.edit(child, {key: {kind: None} for key in gone})
            new = [key for key in chosen if word == "add" or (word == "set" and key not in had)]
            outcome.edit(child, {key: {kind: own} for key in new})

        return f"{self.instance(kind, own)[1]}.{name}.{word}({_members(word, rows)})", act


def _members(word, members):
    return {"clear": "", "set": f"{members}"}.get(word, f"*{members}")


def _arguments(values):
    return ", ".join(f"{column_of(name)}={value!r}" for name, value in values.items())
