"""Generates queries as Python text, so that one runs against either set of models and a failure can be read."""

from django.core.exceptions import ObjectDoesNotExist
from django.db import models
from django.db.models import functions

TO_ONE = {
    "label": {},
    "site": {},
    "shelf": {"site": "site"},
    "box": {"box": "box"},
    "card": {"shelf": "shelf", "box": "box"},
}
TO_MANY = {
    "label": {f"{kind}_rows": kind for kind in ("site", "shelf", "box", "card")},
    "site": {"labels": "label", "shelves": "shelf"},
    "shelf": {"labels": "label", "cards": "card"},
    "box": {"labels": "label", "boxes": "box", "cards": "card"},
    "card": {"labels": "label"},
}
TO_ONE["pinned"], TO_MANY["pinned"] = dict(TO_ONE["card"]), TO_MANY["card"]
TO_ONE["card"]["pinned"] = "pinned"


def numbers(kind):
    if kind == "label":
        return ["rank", "id"]
    keys = [name for name in TO_ONE[kind] if name != "pinned"]
    return ["secret", "secret", "cost", "cost", "rank", "id", *keys, *["size"] * (kind == "pinned")]


class Queries:
    """Each method of `SHAPES` gives an expression whose value does not depend on how the database orders ties."""

    SHAPES = ("listing", "listing", "total", "groups", "counts", "correlated", "combined", "window", "filtered")
    SHAPES += ("instances", "instances", "links")

    def __init__(self, maker):
        self.pick, self.one_in, self.some = maker.pick, maker.one_in, maker.some

    def query(self):
        return getattr(self, self.pick(self.SHAPES))(self.kind())

    def kind(self):
        return self.pick(("card", "card", "box", "box", "shelf", "shelf", "site", "label", "pinned"))

    def path(self, kind, many=True, steps=(0, 0, 1, 1, 2)):
        names = []
        for _ in range(self.pick(steps)):
            if relations := TO_ONE[kind] | (TO_MANY[kind] if many else {}):
                names.append(self.pick(list(relations)))
                kind = relations[names[-1]]
        return names, kind

    def column(self, kind, many=True, text=False):
        names, kind = self.path(kind, many)
        return "__".join([*names, "colour" if text and self.one_in(5) else self.pick(numbers(kind))])

    def columns(self, kind, most, **options):
        return list(dict.fromkeys(self.some(lambda: self.column(kind, **options), 1, most)))

    def lookup(self, kind, depth, many):
        column = self.column(kind, many)
        match self.pick(("value", "value", "value", "null", "text", "related", "F", "in", "exists")):
            case "null":
                return f"Q({column}__isnull={self.one_in(2)})"
            case "text":
                return f"Q({'__'.join([*self.path(kind, many)[0], 'colour'])}__startswith='r')"
            case "related" if names := self.path(kind, many)[0]:
                return f"Q({'__'.join(names)}__{self.pick(('isnull=True', 'isnull=False', 'in=[1, 2]'))})"
            case "F":
                # Beyond a join, Django tests the right side for NULL only if its field is nullable, as in a copy.
                other = self.column(kind, many=False)
                other = "cost" if other.endswith(("__cost", "__site")) else other
                return f"Q({column}__{self.pick(('exact', 'gte'))}=F({other!r}))"
            case "in" if depth:
                other = self.kind()
                inner = self.column(other)
                rows = f"{self.rows(other, depth - 1)}.annotate(v=F({inner!r}) + 0).filter(v__isnull=False)"
                return f"Q({column}__in={rows}.values('v'))"
            case "exists" if depth:
                return f"Q(Exists({self.matching(kind, depth - 1)[0]}))"
        return f"Q({column}__{self.pick(('exact=1', 'exact=2', 'gt=1', 'lte=2', 'in=[1, 3]', 'gte=0'))})"

    def condition(self, kind, depth=1, many=True):
        parts = self.some(lambda: "~" * self.one_in(5) + self.lookup(kind, depth, many), 1, 2)
        return f"({self.pick((' | ', ' | ', ' & ')).join(parts)})"

    def rows(self, kind, depth=1):
        rows = f"{kind}.objects.all()"
        owners = [(owner, name) for owner, many in TO_MANY.items() for name in many if many[name] == kind]
        if owners and self.one_in(8):
            owner, name = self.pick([each for each in owners if each[0] != "pinned"])
            rows = f"{owner}(pk={self.pick((1, 2, 3))}).{name}.all()"
        for _ in range(self.pick((0, 0, 1, 1, 2) if depth else (0, 0, 1))):
            rows += f".{self.pick(('filter', 'filter', 'exclude'))}{self.condition(kind, depth)}"
        return rows

    def matching(self, outer, depth):
        """Rows of any kind that depend on a row of the query around them."""
        kind = self.kind()
        reference = f"{self.column(kind)}=OuterRef({self.column(outer, many=False)!r})"
        return f"{self.rows(kind, depth)}.filter({reference})", kind

    def aggregate(self, kind):
        name, options = self.pick(("Count", "Count", "Sum", "Max", "Min")), ""
        if name == "Count" and self.one_in(3):
            options += ", distinct=True"
        if self.one_in(4):
            options += f", filter={self.condition(kind, 0, many=False)}"
        names, _ = self.path(kind, steps=(1, 2))
        return f"{name}({'__'.join(names) if self.one_in(3) else self.column(kind)!r}{options})"

    def ordering(self, columns):
        forms = ("{!r}", "'-{}'", "F({!r}).asc(nulls_last=True)", "F({!r}).desc(nulls_first=True)")
        return ", ".join(self.pick(forms).format(column) for column in columns)

    def sliced(self):
        return self.pick(("", "", "[:4]", "[1:5]"))

    # The shapes

    def listing(self, kind):
        columns = self.columns(kind, 3, text=True)
        rows = f"{self.rows(kind)}.values_list(*{columns}){'.distinct()' * self.one_in(3)}"
        if self.one_in(3):
            return self.pick((f"bag({rows})", f"{rows}.count()", f"{rows}.exists()"))
        return f"list({rows}.order_by({self.ordering(columns)}){self.sliced()})"

    def total(self, kind):
        if self.one_in(3):
            rows = f"{self.rows(kind)}.annotate(v=F({self.column(kind)!r}) + 0){self.pick(('', '.distinct()'))}"
            return f"{rows}.order_by('v', 'pk'){self.sliced()}.aggregate(a=Sum('v'), b=Count('rank'))"
        return f"{self.rows(kind)}.aggregate(a={self.aggregate(kind)}, b={self.aggregate(kind)})"

    def groups(self, kind):
        columns = self.columns(kind, 2, text=True)
        rows = f"{self.rows(kind)}.values(*{columns}).annotate(n={self.aggregate(kind)})"
        rows += self.pick(("", ".filter(n__gt=1)", ".exclude(n=1)", f".filter(Q(n=1) | Q({columns[0]}__isnull=True))"))
        if self.one_in(4):
            return f"{rows}.aggregate(top=Max('n'))"
        return f"list({rows}.order_by({self.ordering(['n', *columns])}){self.sliced()})"

    def counts(self, kind):
        rows = f"{self.rows(kind)}.annotate(n={self.aggregate(kind)})"
        rows += self.pick(("", ".filter(n__gte=1)", f".filter(Q(n__gt=1) | {self.condition(kind, 0, many=False)})"))
        order = self.ordering([self.pick(("n", self.column(kind, many=False))), "pk"])
        return f"read({rows}.order_by({order}){self.sliced()}, ['n', *{self.own(kind)}])"

    def correlated(self, kind):
        inner, other = self.matching(kind, 0)
        if self.one_in(2):
            inner += f".annotate(v=F({self.column(other)!r}) + 0).order_by('-v').values('v')[:1]"
        else:
            inner += f".annotate(one=Value(1)).values('one').annotate(v={self.aggregate(other)}).values('v')"
        value = self.pick(
            (
                f"Subquery({inner})",
                f"Coalesce(Subquery({inner}), {self.column(kind)!r}, 9, output_field=IntegerField())",
                f"Case(When({self.condition(kind, many=False)}, then=1), default=0)",
            )
        )
        rows = f"{self.rows(kind)}.annotate(x={value}){self.pick(('', '', '.filter(x__gte=1)', '.exclude(x=1)'))}"
        return self.pick((f"bag({rows}.values_list('pk', 'x'))", f"bag({rows}.values('x').annotate(n=Count('pk')))"))

    def combined(self, kind):
        how = self.pick(("union({})", "union({}, all=True)", "intersection({})", "difference({})"))
        if self.one_in(2):
            rows = f"{self.rows(kind)}.{how.format(self.rows(kind))}"
            rows = self.pick((rows, f"({self.rows(kind)} | {self.rows(kind)})"))
            return f"read({rows}.order_by({self.pick(numbers(kind)[:2])!r}, 'id'){self.sliced()}, {self.own(kind)})"
        first, second = (
            f"{self.rows(each)}.values_list({self.column(each)!r}, 'rank')" for each in (kind, self.kind())
        )
        return self.pick(("bag({})", "{}.count()")).format(f"{first}.{how.format(second)}")

    def window(self, kind):
        function = self.pick(("Rank()", "DenseRank()", f"Sum({self.column(kind, many=False)!r})"))
        partition, order = self.column(kind, many=False), self.column(kind, many=False)
        rows = f"{self.rows(kind)}.annotate(w=Window({function}, partition_by={partition!r}, order_by={order!r}))"
        rows += self.pick(("", ".filter(w__lte=2)", f".filter(Q(w=1) | {self.condition(kind, 0, many=False)})"))
        return self.pick((f"bag({rows}.values_list('pk', 'w'))", f"bag(read({rows}, ['w', *{self.own(kind)}]))"))

    def filtered(self, kind):
        # For a multi-table child, Django writes the joins in an order that no database has to accept.
        name, other = self.pick([each for each in (TO_ONE[kind] | TO_MANY[kind]).items() if each[0] != "pinned"])
        condition = f"{'~' * (name in TO_ONE[kind] and self.one_in(3))}Q({name}__{self.pick(numbers(other))}__gte=2)"
        rows = f"{self.rows(kind)}.annotate(r=FilteredRelation({name!r}, condition={condition}))"
        # Along a key that cannot be null, Django makes it an inner join, which it does not for the copy's key.
        test = False if (kind, name) == ("shelf", "site") else self.pick((None, False, True))
        rows += "" if test is None else f".filter(r__isnull={test})"
        return f"bag({rows}.values_list('pk', 'r__{self.column(other, many=False)}'))"

    def links(self, kind):
        kind = self.pick(("site", "shelf", "box", "card"))
        return self.pick((f"{kind}.labels.through.objects.count()", f"bag({kind}.objects.values_list('pk', 'labels'))"))

    def own(self, kind):
        return list(
            dict.fromkeys(["colour", *(f"{name}_id" if name in TO_ONE[kind] else name for name in numbers(kind))])
        )

    def instances(self, kind):
        rows, wanted = self.rows(kind), self.own(kind)
        names, end = self.path(kind, steps=(1, 1, 2), many=self.one_in(2))
        path = "__".join(names)
        to_one = all(name in ("site", "shelf", "box", "pinned") for name in names)
        match self.pick(("select", "select", "prefetch", "Prefetch", "lazy")) if names else "lazy":
            case "select" if to_one:
                rows += f".select_related({path!r})"
                rows += self.pick(("", "", f".defer('{path}__secret')", ".defer('cost')"))
            case "select" | "prefetch":
                rows += f".prefetch_related({path!r})"
            case "Prefetch" if len(names) == 1 and not to_one:
                inner = f"{end}.objects.order_by({self.ordering([self.column(end, many=False), 'pk'])}){self.sliced()}"
                rows += f".prefetch_related(Prefetch({path!r}, {inner}, to_attr='some'))"
                path = "some"
            case _:
                rows += self.pick(("", f".only({self.pick(numbers(kind))!r})", f".defer({numbers(kind)[0]!r})"))
        wanted += [f"{path}__{name}" for name in self.own(end)] if names else []
        return f"read({rows}.order_by({self.ordering([self.column(kind), 'pk'])})[:4], {wanted})"


def _read(value, names, missing):
    if value is None or not names:
        return value
    if isinstance(value, models.Manager | list):
        rows = value if isinstance(value, list) else sorted(value.all(), key=lambda row: row.pk)
        return [_read(row, names, missing) for row in rows]
    try:
        return _read(getattr(value, names[0]), names[1:], missing)
    except ObjectDoesNotExist:
        if missing or names[0] == "pinned":
            return None
        raise


def answer(text, tables, dangling=False):
    """The value of a generated query. With `dangling`, a key that names no row reads as None."""
    helpers = {
        "bag": lambda rows: sorted(rows, key=repr),
        "read": lambda rows, paths: [[_read(row, path.split("__"), dangling) for path in paths] for row in rows],
    }
    return eval(text, vars(models) | vars(functions) | helpers | tables)
