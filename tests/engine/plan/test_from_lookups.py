"""`where()` means what `filter()` means, in a check as in a list, and `~` is its exact complement."""

from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pytest
from django.contrib.auth.models import AnonymousUser
from django.db.models import Exists, F, JSONField, OuterRef, Q, Subquery, Value
from django.db.models.functions import Length, Lower, Now
from django.db.models.lookups import GreaterThan
from django.utils import timezone

from accesscontrol import access, me, where
from accesscontrol.engine.principal import BEARER, Bearer
from tests.app.models import Doc, Memo, Note, Process, Profile, Project, Specimen, Tag
from tests.factories import DocFactory, GroupFactory, RealmFactory, TagFactory
from tests.support import allowed

MOMENT = datetime(2020, 12, 31, 23, 30, tzinfo=UTC)

COLUMNS = [
    *(Q(**{f"text__{name}": "Alpha"}) for name in ("exact", "iexact", "gt", "lte", "regex", "iregex")),
    *(Q(**{f"text__{name}": "al"}) for name in ("contains", "icontains", "startswith", "istartswith")),
    Q(text="alpha"), Q(text="Alpha "), Q(text=""), Q(text=None), Q(text__endswith="%"), Q(text__contains="_"),
    Q(text__in=["alpha", None]), Q(text__in=[]), Q(text__iendswith="HA"), Q(body="long"), Q(body__icontains="ON"),
    Q(number=1), Q(number="1"), Q(number__gt=1), Q(number__lte=1), Q(number__gte=1.5), Q(number__range=(0, 1)),
    Q(number__in=range(2)), Q(number__isnull=False), Q(number__lt=2**70), Q(number=2**70), Q(number__in={1: 0}.keys()),
    Q(double=2), Q(double__gt=2), Q(ratio=0.1), Q(ratio__gt=0.1), Q(flag=True), Q(flag=False), Q(flag__isnull=True),
    Q(price=Decimal("9.5")), Q(price__gt=Decimal("9.50")), Q(price__lt=10), Q(price__in=["9.50"]),
    Q(day=date(2020, 1, 2)), Q(day="2020-01-02"), Q(day__gt=date(2020, 1, 2)), Q(day__year=2020), Q(day__month__gt=1),
    Q(moment=MOMENT), Q(moment__gt=MOMENT), Q(moment__year=2021), Q(moment__lt=Now()), Q(moment__date=date(2021, 1, 1)),
    Q(time=time(9, 0, 0, 5)), Q(time__gt=time(9, 0, 0, 4)), Q(time__hour=9),
    Q(span=timedelta(hours=1)), Q(span__gt=timedelta(hours=1)),
    Q(token=UUID(int=1)), Q(token=str(UUID(int=1))), Q(token__gt=UUID(int=1)), Q(token__endswith="01"),
    Q(address="192.0.2.1"), Q(address__startswith="192"), Q(upload="a.txt"), Q(upload=""), Q(upload__isnull=True),
    Q(data__team="red"), Q(data__team__in=["red"]), Q(data__team__icontains="RE"), Q(data__size__gt=1),
    Q(data__has_key="size"), Q(data__team__isnull=True), Q(data__team=None), Q(data__deep__0=True),
    Q(data={"team": None}), Q(data__isnull=True), Q(data=None),
    Q(number=F("other")), Q(number__lt=F("other") - 1), Q(number=F("other") % 2), Q(number__range=(0, F("other"))),
    Q(number__in=[F("other"), 20]), Q(number__gt=Length("text")), Q(text=Lower("text")), Q(number__lt=F("day__month")),
    Q(day__lt=F("moment__date")), Q(moment__lt=F("moment") + F("span")), Q(text__icontains=F("body")),
    Q(process=50), Q(process__code__gt=50), Q(process__isnull=True), Q(process__in=Process.objects.filter(code=50)),
    Q(number__lt=F("process__code")), Q(remarks__text="hello"), Q(remarks__isnull=True),
    Q(GreaterThan(F("number"), 1)), Q(number=1) ^ Q(flag=False), Q(Q(Q()), Q(number=1), _connector=Q.OR),
]  # fmt: skip

RELATIONS = [
    Q(reviewer__is_staff=True), Q(reviewer__is_staff=False), Q(reviewer=None), Q(reviewer__last_login=None),
    Q(reviewer__profile__department="law"), Q(reviewer__profile__isnull=True), Q(owner=F("reviewer")),
    Q(owner=F("project__lead")), Q(project__lead__username=F("owner__username")), Q(project__org__name="org-A"),
    Q(tags__colour="red"), Q(tags__colour=None), Q(tags=None), Q(tags__isnull=False), Q(tags__name__in=["x", "y"]),
    Q(tags__name="x", tags__colour="red"), Q(tags__name="y", tags__colour="red"), Q(tags__name=F("department")),
    Q(tags__name="y") & (Q(tags__colour="red") | Q(pages=5)), Q(tags__name="y") | Q(notes__name="n"),
    Q(tags__name="y") | Q(tags=None), Q(notes__isnull=True), Q(project__docs__pages=5), Q(tags__docs__pages=5),
    Q(owner__groups__name="staff"), Q(memo__urgent=True), Q(memo__isnull=True), Q(project__docs__memo__name="memo"),
    Q(tags__in=Tag.objects.filter(colour="red")), Q(project__in=Project.objects.filter(name="project-A")),
    Q(Exists(Note.objects.filter(doc=OuterRef("pk")))),
    Q(department=Subquery(Tag.objects.filter(docs=OuterRef("pk")).order_by("name").values("name")[:1])),
]  # fmt: skip


@pytest.fixture
def splits(w, policy):
    """The rows that a rule allows, after making sure that its complement allows all the others."""

    def split(model, rule, user=w.alice):
        policy(model, rules={"view": rule, "change": ~rule})
        found = allowed(user, "view", model)
        assert allowed(user, "change", model) == set(model.objects.all()) - found
        return found

    return split


@pytest.fixture
def specimens(db):
    first, second = Process.objects.create(code=50), Process.objects.create(code=60)
    rows = [
        Specimen(
            text="Alpha", body="long", number=1, other=1, ratio=0.1, price="9.50", flag=True, day=date(2020, 1, 2),
            moment=MOMENT, time=time(9, 0, 0, 5), span=timedelta(hours=1), token=UUID(int=1), address="192.0.2.1",
            data={"team": "red", "size": 1, "deep": [True]}, upload="a.txt", process=first,
        ),
        Specimen(
            text="alpha", body="PH", number=20, other=30, ratio=2.5, price="100", flag=False, day=date(2021, 3, 4),
            moment=datetime(2999, 1, 1, tzinfo=UTC), time=time(10), span=timedelta(days=2), token=UUID(int=2),
            address="2001:db8::1", data={"team": "blue", "size": 10}, process=second,
        ),
        Specimen(text="a_b 100%", number=2, data={"team": None}),
        Specimen(text="", data=Value(None, JSONField())),
        Specimen(other=None),
    ]  # fmt: skip
    for row in rows:
        row.save()
    Specimen.objects.filter(pk=rows[-1].pk).update(upload=None)
    rows[0].remarks.create(text="hello")
    return rows


@pytest.fixture
def docs(w):
    w.bob.is_staff = True
    w.bob.save()
    w.bob.groups.add(GroupFactory(name="staff"))
    Profile.objects.create(user=w.bob, department="law", level=5)
    Project.objects.filter(pk=w.pA.pk).update(lead=w.bob)
    Doc.objects.filter(pk=w.a1.pk).update(owner=w.bob, reviewer=w.bob, department="x")
    Doc.objects.filter(pk=w.a2.pk).update(owner=w.alice, reviewer=w.carol, department="law", pages=5)
    x, y = TagFactory(name="x", colour="red"), TagFactory(name="y")
    w.a1.tags.add(x, y)
    w.a2.tags.add(y)
    Note.objects.create(doc=w.b1, name="n")
    w.memo = Memo.objects.create(project=w.pB, name="memo", urgent=True).doc_ptr


def disagreements(splits, model, conditions):
    """Many conditions share one test, since building the rows costs more than judging them."""
    wrong = []
    for condition in conditions:
        try:
            if splits(model, where(condition)) != set(model.objects.filter(condition)):
                wrong.append(f"{condition} differs from filter()")
        except AssertionError:
            wrong.append(f"{condition} differs between check and list")
    return "; ".join(wrong)


@pytest.mark.parametrize("part", range(10))
def test_a_lookup_on_a_column_agrees_with_django(splits, specimens, part):
    assert disagreements(splits, Specimen, COLUMNS[part::10]) == ""


@pytest.mark.parametrize("part", range(4))
def test_a_lookup_across_relations_agrees_with_django(splits, docs, part):
    assert disagreements(splits, Doc, RELATIONS[part::4]) == ""


def test_a_null_relation_is_in_the_complement(w, splits, docs):
    assert splits(Doc, ~where(reviewer__is_staff=True)) == {w.a2, w.b1, w.memo}
    assert splits(Doc, where(~Q(reviewer__is_staff=True))) == {w.a2, w.b1, w.memo}


def test_separate_rules_may_be_met_by_different_related_rows(w, splits, docs):
    assert splits(Doc, where(tags__name="y") & where(tags__colour="red")) == {w.a1}
    assert splits(Doc, where(tags__name="y", tags__colour="red")) == set()


def test_an_iterator_of_values_is_not_used_up(w, splits):
    assert splits(Doc, where(name__in=(name for name in ["doc-a1"]))) == {w.a1}
    assert splits(Doc, where(Q(name__in=iter(["doc-a2"])))) == {w.a2}


def test_rows_can_be_values(w, splits, docs):
    assert splits(Doc, where(project=w.pA)) == {w.a1, w.a2}
    assert splits(Doc, where(tags__in=list(Tag.objects.filter(name="x")))) == {w.a1}


def test_me_is_the_user_and_a_path_from_them(w, splits, docs):
    assert splits(Doc, where(owner=me), w.bob) == {w.a1}
    assert splits(Doc, where(owner_id=me.pk), w.bob) == {w.a1}
    assert splits(Doc, where(project__lead=me), w.bob) == {w.a1, w.a2}
    assert splits(Doc, where(reviewer__in=[me, w.carol]), w.bob) == {w.a1, w.a2}
    assert splits(Doc, where(department=me.profile.department), w.bob) == {w.a2}
    assert splits(Doc, where(pages__lt=me.profile.level), w.bob) == {w.a1, w.b1, w.memo}
    assert splits(Doc, where(pages__range=(2, me.profile.level)), w.bob) == {w.a2}
    assert splits(Doc, where(owner__groups__in=me.groups), w.bob) == {w.a1}
    assert splits(Doc, where(reviewer__profile=me.profile), w.bob) == {w.a1}


def test_a_value_that_the_principal_lacks_matches_no_row(w, splits, docs):
    Profile.objects.create(user=w.carol, department=None)
    for user in (w.alice, w.carol):
        assert splits(Doc, where(department=me.profile.department), user) == set()
        assert splits(Doc, where(department__icontains=me.profile.department), user) == set()
        assert splits(Doc, where(department__in=[me.profile.department]), user) == set()
        assert splits(Doc, where(owner__groups__in=me.groups), user) == set()
        assert splits(Doc, where(department=me.claims["team"]), user) == set()


def test_anonymous_does_not_own_what_nobody_owns(w, policy):
    policy(Doc, public={"view": where(owner=me)})
    mine = DocFactory(owner=w.alice)
    assert allowed(AnonymousUser(), "view", Doc) == set()
    assert allowed(w.alice, "view", Doc) == {mine}


def test_claims_are_values_and_one_of_the_wrong_type_matches_nothing(w, splits, specimens):
    claims = {"team": "red", "numbers": [1, "x", None, 2**80], "nested": {"n": 20}, "half": 1.5, "yes": True}
    setattr(w.alice, BEARER, Bearer(RealmFactory().pk, claims))
    assert splits(Specimen, where(data__team=me.claims["team"])) == {specimens[0]}
    assert splits(Specimen, where(number__in=me.claims["numbers"])) == {specimens[0]}
    assert splits(Specimen, where(number=me.claims["nested"]["n"])) == {specimens[1]}
    for name in claims:
        assert splits(Specimen, where(number=me.claims[name])) == set()


def test_a_condition_on_the_time_is_not_remembered(w, policy):
    policy(Specimen, rules={"view": where(moment__lt=Now())})
    row = Specimen.objects.create(moment=timezone.now() - timedelta(days=1))
    assert access(w.alice).can("view", row)
    row.moment += timedelta(days=2)
    assert not access(w.alice).can("view", row)
