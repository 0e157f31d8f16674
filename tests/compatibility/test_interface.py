"""A program written against the release runs on today's package. Nothing here uses TEST_DATABASE_URL."""

import ast
import inspect
import pkgutil
import shutil

import pytest

from tests.compatibility.support import TODAY, Site, assert_kept, run_python


def test_the_released_migrations_are_unchanged(release):
    released = sorted((release / "accesscontrol/migrations").glob("[0-9]*.py"))
    assert released
    for path in released:
        assert (TODAY / path.relative_to(release)).read_bytes() == path.read_bytes(), path.name


def test_the_released_example_project_passes_its_own_tests(release, tmp_path):
    """They migrate and seed it, and send requests to its pages, its API and its admin."""
    shutil.copytree(release / "example_project", tmp_path / "example_project")
    (tmp_path / "tests").mkdir()
    for name in ("manage.py", "tests/test_example.py"):
        shutil.copy(release / name, tmp_path / name)
    where = {"cwd": tmp_path, "package": TODAY}
    assert run_python("-c", "import accesscontrol; print(accesscontrol.__file__)", **where).startswith(str(TODAY))
    run_python("manage.py", "check", **where)
    # That one expects no audit event for a realm's new key. Today's `test_example.py` has it without those events.
    chosen = ("tests", "-k", "not test_seeding_again_changes_only_the_keys")
    run_python("-m", "pytest", "-p", "no:django", "--basetemp", tmp_path / "temp", *chosen, **where)


def test_the_released_commands_take_the_same_arguments(release, project):
    site = Site(project, {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"})
    released, today = (site.run(package, "commands")["commands"] for package in (release, TODAY))
    assert released.keys() <= today.keys()
    for name, arguments in released.items():
        assert_kept(dict.fromkeys(arguments, True), dict.fromkeys(today[name], True))
        assert [flag for flag, required in today[name].items() if required and not arguments.get(flag)] == []


def faults(promised, function):
    """Why a call that fits `promised`, such as "(a, b=1)", could fail or mean something else to `function`."""
    old = ast.parse(f"def f{promised.replace('<not given>', 'NOT_GIVEN')}: ...").body[0].args
    signature = inspect.signature(function)
    signature = signature.replace(parameters=[each for each in signature.parameters.values() if each.name != "self"])
    by_position, by_name = [each.arg for each in old.posonlyargs + old.args], [each.arg for each in old.kwonlyargs]
    defaults = dict(zip(reversed(by_position), reversed(old.defaults), strict=False))
    defaults |= {name: value for name, value in zip(by_name, old.kw_defaults, strict=True) if value is not None}

    for name, value in defaults.items():
        default = getattr(signature.parameters.get(name), "default", None)
        if repr(default).replace("<not given>", "NOT_GIVEN") != ast.unparse(value):
            yield f"the default of {name} is now {default!r}"

    # Each argument is passed its own name, so it must arrive under that name.
    only, either = by_position[: len(old.posonlyargs)], by_position[len(old.posonlyargs) :]
    more, more_names = [old.vararg.arg] * 9 if old.vararg else [], [old.kwarg.arg] if old.kwarg else []
    calls = [
        (by_position + more, by_name + more_names),
        (only, either + by_name),
        ([name for name in by_position if name not in defaults], [name for name in by_name if name not in defaults]),
    ]
    for positional, keywords in calls:
        try:
            bound = signature.bind(*positional, **{name: name for name in keywords}).arguments
        except TypeError as error:
            yield str(error)
        else:
            yield from (f"{name} has moved" for name in either if name in positional and bound.get(name) != name)


def test_the_released_names_take_the_same_arguments(release):
    found = {}
    for line in (release / "tests/public_api.txt").read_text().splitlines():
        name, bracket, arguments = line.partition("(")
        owner, _, last = name.rpartition(".")
        owner = pkgutil.resolve_name(owner)
        if last not in getattr(owner, "__all__", dir(owner)):
            found[name] = ["it is gone"]
        elif bracket:
            found[name] = list(faults(bracket + arguments, getattr(owner, last)))
    assert len(found) > 50
    assert {name: reasons for name, reasons in found.items() if reasons} == {}


@pytest.mark.parametrize(
    ("function", "fits"),
    [
        (lambda a, b=1, *, c=None: None, True),
        (lambda a, b=1, c=None, d=2, *, e=3: None, True),
        (lambda a, d=2, b=1, *, c=None: None, False),
        (lambda a, b=2, *, c=None: None, False),
        (lambda x, b=1, *, c=None: None, False),
        (lambda a, /, b=1, *, c=None: None, False),
        (lambda a, *, b=1, c=None: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=None, d: None, False),
    ],
)
def test_only_new_optional_arguments_count_as_the_same(function, fits):
    assert (not list(faults("(a, b=1, *, c=None)", function))) is fits
