"""Runs ./project in subprocesses, on the released package or on today's."""

import json
import os
import subprocess
import sys
from pathlib import Path

RELEASE = "6b17bccb6fca9879b051f4b2c685b86fe74f4d37"
#: The folder that holds today's package.
TODAY = Path(__file__).resolve().parents[2]


def run_python(*arguments, cwd, package, **variables):
    """Fails the test unless Python ends well. `package` is the folder from which it imports `accesscontrol`."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("DJANGO_", "PYTEST_"))}
    environment = inherited | variables | {"PYTHONPATH": str(package)}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Site:
    """A copy of the project, with one database and perhaps some further apps."""

    def __init__(self, folder, database, apps=""):
        self.folder = folder
        self.variables = {
            "DJANGO_SETTINGS_MODULE": "settings",
            "PROJECT_DATABASE": json.dumps(database),
            "PROJECT_APPS": apps,
        }

    def run(self, package, *steps):
        """What each of these functions of steps.py returns, when one process runs them on that package."""
        result = self.folder / "result.json"
        run_python("steps.py", result, *steps, cwd=self.folder, package=package, **self.variables)
        found = json.loads(result.read_text())
        assert Path(found["package"]).is_relative_to(package), found["package"]
        return found


#: A realm's manager has gained the realm's own roles, which the release did not have.
NEW_RIGHT = (
    "/me/ as manager/models/accesscontrol.role: ['view', 'list'] became ['add', 'change', 'view', 'list', 'delete']"
)


def differences(released, today, path=""):
    """A line for each place where `today` lacks or changes something. It may have gained keys."""
    if isinstance(released, dict) and isinstance(today, dict):
        pairs = [(key, value, today.get(key, "<missing>")) for key, value in released.items()]
    elif isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        pairs = zip(range(len(released)), released, today, strict=True)
    else:
        return [] if repr(released) == repr(today) else [f"{path}: {released!r:.300} became {today!r:.300}"]
    return [line for key, old, new in pairs for line in differences(old, new, f"{path}/{key}")]


def assert_kept(released, today):
    assert released, "There is nothing to compare."
    found = [line for line in differences(released, today) if line != NEW_RIGHT]
    assert not found, "\n".join([f"{len(found)} differences:", *found[:40]])


def assert_same_contents(released, today, ignoring=None):
    """Compares two results of the step `contents`, in any order of rows. `ignoring` is {model: names of fields}."""
    for model, rows in released.items():
        fields = [name for name in (rows[0] if rows else ()) if name not in (ignoring or {}).get(model, ())]
        left = list(today[model])
        for row in rows:
            wanted = {name: row[name] for name in fields}
            twin = next((each for each in left if not differences(wanted, each)), None)
            assert twin is not None, f"No {model} is {wanted}."
            left.remove(twin)
        # The code may declare more than it did.
        declared = model in ("Role", "ActionBit")
        # The release recorded no changes to these.
        left = [row for row in left if row.get("kind") not in ("realm", "actor", "claim mapping")]
        assert [row for row in left if not (declared or row.get("from_code"))] == []
