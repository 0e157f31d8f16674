"""200 chains of 50 teams, the first of them a cycle. Every fifth team is granted 10 of 100,000 documents."""

from django.contrib.auth.models import User
from django.contrib.contenttypes.models import ContentType
from django.db import connection
from django.db.models.expressions import RawSQL

from accesscontrol import access, who
from accesscontrol.models import Grant
from accesscontrol.policy.registry import registry
from benchmarks.teams.models import Document, Share, Team
from benchmarks.timing import race, table

TEAMS, DEPTH, DOCUMENTS, USERS = 10_000, 50, 100_000, 1_000
OURS, HAND = "accesscontrol", "hand-written"
#: The first user is in 500 teams, and through them in 5,000. Each of the others is in one.
MEMBERS = [(1, team) for team in range(10, TEAMS // 2 + 1, 10)] + [(key, key * 10) for key in range(2, USERS + 1)]
CASES = {"500 teams": 1, "one team, 50 deep": 10}
SHARES = [(team, 1 + (team * 10 + n) * 7919 % DOCUMENTS) for team in range(1, TEAMS + 1, 5) for n in range(10)]

USERS_TEAMS = """
    WITH RECURSIVE mine(id) AS (
        SELECT team_id FROM teams_team_users WHERE user_id = %s
        UNION SELECT t.parent_id FROM teams_team t JOIN mine ON t.id = mine.id WHERE t.parent_id IS NOT NULL
    ) SELECT document_id FROM teams_share JOIN mine ON team_id = mine.id"""
DOCUMENTS_USERS = """
    WITH RECURSIVE theirs(id) AS (
        SELECT team_id FROM teams_share WHERE document_id = %s
        UNION SELECT t.id FROM teams_team t JOIN theirs ON t.parent_id = theirs.id
    ) SELECT user_id FROM teams_team_users JOIN theirs ON team_id = theirs.id"""


def load():
    User.objects.bulk_create(User(pk=key, username=f"user{key}") for key in range(1, USERS + 1))
    Team.objects.bulk_create(Team(key, key - 1 if key % DEPTH != 1 else None) for key in range(1, TEAMS + 1))
    Team.objects.filter(pk=1).update(parent=DEPTH)
    links = Team.users.through
    links.objects.bulk_create(links(user_id=user, team_id=team) for user, team in MEMBERS)
    Document.objects.bulk_create((Document(key, f"Document {key}") for key in range(1, DOCUMENTS + 1)), 5_000)
    Share.objects.bulk_create(Share(team_id=team, document_id=key) for team, key in SHARES)
    types, view = ContentType.objects.get_for_models(Team, Document), registry.get(Document).bit("view")
    common = {"team_type": types[Team], "content_type": types[Document], "mask": view}
    Grant.objects.bulk_create((Grant(team_key=str(team), key_int=key, **common) for team, key in SHARES), 2_000)
    with connection.cursor() as cursor:
        for name in connection.introspection.table_names():
            cursor.execute(f"ANALYZE TABLE {name}" if connection.vendor == "mysql" else f"ANALYZE {name}")


def as_new_user(key, ask):
    """As at the start of a request: nothing is cached on the user."""

    def prepare():
        user = User.objects.get(pk=key)
        return lambda: ask(user)

    return prepare


def by_hand(user):
    return Document.objects.filter(pk__in=RawSQL(USERS_TEAMS, [user.pk]))


def first_check(key, row, rounds, expected):
    def check_by_hand(user):
        with connection.cursor() as cursor:
            cursor.execute(f"{USERS_TEAMS} WHERE document_id = %s LIMIT 1", [user.pk, row.pk])
            return cursor.fetchone() is not None

    contenders = {OURS: lambda user: access(user).can("view", row), HAND: check_by_hand}
    return race({name: as_new_user(key, ask) for name, ask in contenders.items()}, rounds, expected)


def first_page(key, rounds):
    def page(rows):
        return rows.count(), [row.pk for row in rows.order_by("pk")[:50]]

    contenders = {OURS: lambda user: page(access(user).filter("view", Document)), HAND: lambda u: page(by_hand(u))}
    return race({name: as_new_user(key, ask) for name, ask in contenders.items()}, rounds)


def viewers(row, rounds):
    def keys(users):
        return sorted(users.values_list("pk", flat=True))

    written = User.objects.filter(pk__in=RawSQL(DOCUMENTS_USERS, [row.pk]))
    return race({OURS: lambda: lambda: keys(who("view", row)), HAND: lambda: lambda: keys(written)}, rounds)


def report(rounds):
    results = {}
    for name, key in CASES.items():
        visible = by_hand(User(pk=key))
        # Not reported. It shows that neither contender simply allows everything.
        first_check(key, Document.objects.exclude(pk__in=visible).first(), 1, False)
        results[f"First check, in {name}"] = first_check(key, visible.first(), rounds, True)
        results[f"Count and first 50 rows, in {name}"] = first_page(key, rounds)
    results[f"`who`, of {USERS:,} users"] = viewers(Document.objects.get(pk=SHARES[0][1]), rounds)
    rows = [[name, times[OURS], times[HAND]] for name, times in results.items()]
    table(f"{TEAMS:,} teams, nested {DEPTH} deep (ms)", ["", OURS, HAND], rows)
