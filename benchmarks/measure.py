"""The measurements. Contenders take turns within each round, and must give the same answer."""

import gc
import tracemalloc

from django.contrib.auth.models import User
from guardian.core import ObjectPermissionChecker
from guardian.shortcuts import get_objects_for_user
from rest_framework.test import APIClient

from accesscontrol import access
from benchmarks import cases
from benchmarks.data import sql
from benchmarks.library.models import DirectDocument, Document
from benchmarks.timing import race

OURS, HAND, GENERIC, DIRECT, ANSIBLE = (
    "accesscontrol",
    "hand-written",
    "guardian, generic",
    "guardian, direct",
    "ansible-base",
)


def new_user(case):
    """As at the start of a request: no library has anything cached on it."""
    user = User(pk=case.user, username=f"user{case.user}")
    user._state.adding, user._state.db = False, "default"
    return user


def lists(case, rounds):
    def timed(rows):
        def prepare():
            user = new_user(case)

            def run():
                found = rows(user).order_by("pk")
                return found.count(), [row.pk for row in found[:50]]

            return run

        return prepare

    def guardian(model):
        return timed(lambda user: get_objects_for_user(user, f"library.view_{model._meta.model_name}", model))

    contenders = {
        HAND: timed(lambda user: case.by_hand()),
        OURS: timed(lambda user: access(user).filter(case.action, Document)),
        GENERIC: guardian(Document),
        DIRECT: guardian(DirectDocument),
    }
    if not case.everything and not case.owned:
        contenders[ANSIBLE] = timed(lambda user: Document.access_qs(user, "view"))
    return race(contenders, rounds)


def _first_key(case):
    return case.by_hand().order_by("pk").values_list("pk", flat=True)[5]


def _hidden_key(case):
    return Document.objects.exclude(pk__in=case.by_hand()).order_by("pk").values_list("pk", flat=True)[0]


def _check(case, ask, model=Document, pick=_first_key):
    key = pick(case)

    def prepare():
        user, row = new_user(case), model.objects.get(pk=key)
        return lambda: ask(user, row)

    return prepare


def _ours(user, row):
    return access(user).can("view", row)


def _guardian(user, row):
    return ObjectPermissionChecker(user).has_perm(f"view_{row._meta.model_name}", row)


def first_checks(case, rounds):
    def contenders(pick):
        return {
            OURS: _check(case, _ours, Document, pick),
            GENERIC: _check(case, _guardian, Document, pick),
            DIRECT: _check(case, _guardian, DirectDocument, pick),
            ANSIBLE: _check(case, lambda user, row: user.has_obj_perm(row, "view"), Document, pick),
        }

    # Not reported. It shows that no contender simply allows everything.
    race(contenders(_hidden_key), 1, False)
    return race(contenders(_first_key), rounds, True)


def repeat_checks(case, rounds):
    """A thousand checks, so that milliseconds read as microseconds each."""

    def timed(make, action):
        def prepare():
            ask, row = make(new_user(case)), Document.objects.get(pk=_first_key(case))
            ask(action, row)
            return lambda: all(ask(action, row) for _ in range(1000))

        return prepare

    contenders = {
        OURS: timed(lambda user: access(user).can, "view"),
        GENERIC: timed(lambda user: ObjectPermissionChecker(user).has_perm, "view_document"),
    }
    return race(contenders, rounds, True)


def pages(case, rounds):
    client = APIClient()

    def timed(url):
        def prepare():
            client.force_authenticate(new_user(case))

            def run():
                response = client.get(url)
                if response.status_code != 200:
                    raise SystemExit(f"{url} answered {response.status_code}.")
                return response.content.replace(url.encode(), b"")

            return run

        return prepare

    return race({HAND: timed("/by-hand/"), OURS: timed("/guarded/")}, rounds)


def growth(rounds):
    """A first check with a tenth of the other users' grants, with all of them, and for a user with 100,000."""

    def on(schemas, case):
        check = _check(case, _ours)

        def prepare():
            sql(f"SET search_path = {schemas}")
            # PostgreSQL forgets its plans when the path changes.
            for _ in range(8):
                check()()
            return check()

        return prepare

    contenders = {
        "a tenth": on("tenth, public", cases.FEW),
        "all": on("public", cases.FEW),
        "100,000": on("public", cases.HEAVY),
    }
    found = race(contenders, rounds, True)
    sql("RESET search_path")
    return found


def kilobytes(case):
    """What stays in memory on a user after a first check."""
    user, row = new_user(case), Document.objects.get(pk=_first_key(case))
    gc.collect()
    tracemalloc.start()
    _ours(user, row)
    gc.collect()
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return size / 1024
