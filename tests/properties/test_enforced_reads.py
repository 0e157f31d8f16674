"""Under enforcement, a query answers as it would if what is hidden were not in the database."""

from copy import deepcopy
from unittest import mock

import pytest
from django.core.exceptions import FieldError
from django.db import DatabaseError, connection, transaction
from django.db.models.sql.datastructures import Join
from hypothesis import given

from tests.app import models
from tests.properties import hiding
from tests.properties.budget import examples, tally
from tests.properties.queries import Queries, answer
from tests.properties.stage import MODELS, column_of, staged, undone
from tests.properties.strategies import KINDS

pytestmark = [pytest.mark.django_db, pytest.mark.no_cover]

REAL = {kind: MODELS[kind] for kind in hiding.TABLES} | {"pinned": models.PinnedCard}
COPIES = {kind: getattr(models, f"Copied{model.__name__}") for kind, model in REAL.items()}
SCENARIOS, QUERIES = 2 if connection.vendor == "sqlite" else 1, 30


def copy_visible(seen):
    for kind in hiding.TABLES:
        model, rows = COPIES[kind], [values for (each, _), values in seen.items() if each == kind]
        model.objects.bulk_create(
            model(**{column_of(name): row[name] for name in row.keys() - {"labels", "size"}}) for row in rows
        )
        if kind in KINDS:
            through = model.labels.through
            through.objects.bulk_create(through(None, row["id"], key) for row in rows for key in row["labels"])
        for row in (row for row in rows if row.get("size") is not None):
            COPIES["pinned"](card_ptr_id=row["id"], size=row["size"]).save_base(raw=True, force_insert=True)


def keys_may_dangle():
    """Once a filter has shown that a key is set, Django takes its row for granted. A copy may lack that row."""
    as_sql = Join.as_sql

    def may_dangle(join):
        return not join.filtered_relation and join.join_field.concrete and not join.join_field.model._meta.auto_created

    return mock.patch.object(
        Join, "as_sql", lambda join, *args: as_sql(join.promote() if may_dangle(join) else join, *args)
    )


def expected_answers(queries):
    """Without the queries that Django or the database cannot run even on plain tables."""
    found = {}
    for text in (queries.query() for _ in range(QUERIES)):
        try:
            with transaction.atomic(), keys_may_dangle():
                found[text] = answer(text, COPIES, dangling=True)
        except (DatabaseError, FieldError, NotImplementedError, ValueError):
            tally["queries that cannot run without enforcement either"] += 1
    return found


def change_hidden(stage, maker, principal):
    world = deepcopy(stage.world)
    for (kind, key), name in maker.hidden_changes(world, principal):
        value = world.rows[kind, key][name]
        if name == "labels":
            MODELS[kind](pk=key).labels.set(value)
        else:
            MODELS[kind].objects.filter(pk=key).update(**{column_of(name): value})
        tally["hidden values and links that were changed"] += 1


def compare(stage, principal, expected, claim):
    with stage.enforced(*principal):
        for text, wanted in expected.items():
            try:
                assert answer(text, REAL) == wanted, f"{claim}, for {principal}: {text}"
            except DatabaseError as error:
                if "parser stack overflow" not in str(error):
                    raise
                tally["answers that were nested too deeply for SQLite"] += 1


@pytest.mark.parametrize("kind", [hiding.Hiding, hiding.HidingWithOwnTables], ids=["ours", "own tables"])
def test_a_query_sees_all_that_is_visible_and_nothing_else(kind):
    if connection.vendor == "postgresql":
        # With no statistics on these tables, it takes each query for one that is worth compiling.
        connection.cursor().execute("SET LOCAL jit = off")

    @examples(SCENARIOS)
    @given(hiding.scenarios(kind))
    def run(drawn):
        scenario, maker = drawn
        with staged(scenario) as stage:
            for principal in maker.principals(stage.principals(), 2):
                with undone():
                    copy_visible(hiding.visible_part(stage.world, principal))
                    expected = expected_answers(Queries(maker))
                    tally["queries"] += len(expected)
                    tally["queries that found something"] += sum(map(bool, expected.values()))
                    compare(stage, principal, expected, "it differs from a copy of what is visible")
                    change_hidden(stage, maker, principal)
                    compare(stage, principal, expected, "it depends on what is hidden")
        tally["scenarios of queries"] += 1

    run()
    assert tally["queries that found something"] > tally["queries"] / 4
    assert tally["answers that were nested too deeply for SQLite"] < tally["queries"] / 10
    assert tally["queries that cannot run without enforcement either"] < tally["queries"] / 10
