"""Under enforcement, a write stores exactly what the reference says, or is refused and stores nothing."""

import pickle
from collections import defaultdict
from copy import deepcopy
from functools import partial

import pytest
from django.db import connection
from django.db.models import F
from hypothesis import given

from accesscontrol import AccessDenied, enforced
from tests.app.models import PinnedCard
from tests.properties import hiding
from tests.properties.budget import examples, tally
from tests.properties.stage import MODELS, column_of, staged, undone
from tests.properties.strategies import KINDS
from tests.properties.writes import DeniedError, Outcome, Writes, columns

pytestmark = [pytest.mark.django_db, pytest.mark.no_cover]

REAL = {kind: MODELS[kind] for kind in hiding.TABLES} | {"pinned": PinnedCard}
SCENARIOS, WRITES = 4 if connection.vendor == "sqlite" else 2, 36


def edited(row, **values):
    for name, value in values.items():
        setattr(row, name, value)
    return row


def echoed(row, names):
    return edited(row, **{name: getattr(row, name) for name in names})


def refreshed(row):
    row.refresh_from_db()
    return row


def pickled(row):
    return pickle.loads(pickle.dumps(row))


def in_database():
    found = {}
    for kind in KINDS:
        model, labels = MODELS[kind], defaultdict(list)
        for key, label in model.labels.through.objects.order_by("label").values_list(kind, "label"):
            labels[key].append(label)
        for key, *values in model.objects.values_list("pk", *map(column_of, columns(kind))):
            found[kind, key] = dict(zip(columns(kind), values, strict=True), labels=labels[key])
    return found


def in_world(world):
    rows = {row: values for row, values in world.rows.items() if row[0] in KINDS}
    return {row: {name: values[name] for name in (*columns(row[0]), "labels")} for row, values in rows.items()}


class Loaded(dict):
    """Gives a copy of a row that was loaded without enforcement."""

    def __getitem__(self, row):
        return deepcopy(super().__getitem__(row))


def is_accepted(stage, principal, text, old):
    afterwards = []
    names = {each.__name__: each for each in (edited, echoed, refreshed, pickled, partial, F)}
    by_key = {"unique_fields": ["id"]} if connection.features.supports_update_conflicts_with_target else {}
    try:
        with enforced(stage.users[principal[0]], realm=stage.realms.get(principal[1])):
            eval(text, REAL | names | {"old": old, "later": afterwards.append, "by_key": by_key})
    except AccessDenied:
        return False
    for call in afterwards:
        call()
    return True


def attempt(stage, principal, write, old):
    text, act = write
    outcome, denied = Outcome(stage.world, principal), None
    try:
        act(outcome)
    except DeniedError as error:
        denied = error.args
    with undone():
        accepted = is_accepted(stage, principal, text, old)
        # In the same transaction, which a refusal must leave usable.
        stored = in_database()
    assert not (accepted and denied), ("it was accepted", principal, text, denied)
    assert accepted or denied or outcome.may_be_refused, ("it was refused", principal, text)
    wanted = in_world(outcome.world if accepted else stage.world)
    assert stored == wanted, ("it stored something else", principal, text, accepted)
    tally["writes"] += 1
    tally["writes that were refused"] += not accepted
    tally["writes that changed something"] += stored != in_world(stage.world)


def test_a_write_stores_what_the_reference_allows_and_nothing_else():
    @examples(SCENARIOS)
    @given(hiding.scenarios(hiding.Writing))
    def run(drawn):
        scenario, maker = drawn
        with staged(scenario) as stage:
            old = Loaded({(kind, row.pk): row for kind, model in REAL.items() for row in model.objects.all()})
            for principal in maker.principals(stage.principals(), 2):
                writes = Writes(maker, stage.world, principal)
                for _ in range(WRITES):
                    attempt(stage, principal, writes.write(), old)
        tally["scenarios of writes"] += 1

    run()
    assert min(tally["writes that were refused"], tally["writes that changed something"]) > tally["writes"] / 10
