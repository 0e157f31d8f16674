"""Prints pip constraints that pin each run-time dependency to its lower bound: `python tests/lowest.py`."""

import re
import tomllib
from pathlib import Path

#: The extras that a user runs with. The others hold the tools that test us.
EXTRAS = ["tokens", "example"]


def pins(project):
    extras = project["optional-dependencies"]
    for requirement in [*project["dependencies"], *(each for extra in EXTRAS for each in extras[extra])]:
        name = re.match(r"[\w.-]+", requirement)[0]
        if name == project["name"]:
            continue
        if not (bound := re.search(r">=\s*([\w.]+)", requirement)):
            raise SystemExit(f"{requirement} has no lower bound in pyproject.toml.")
        yield f"{name}=={bound[1]}"


if __name__ == "__main__":
    declared = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())
    print(*pins(declared["project"]), sep="\n")
