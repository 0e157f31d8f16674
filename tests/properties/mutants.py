"""Breaks a temporary copy of the package in several ways, and reports whether the property tests notice each.

Run it with `make mutants`. Words given as arguments choose the mutations whose names contain them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
DECISIONS = "tests/properties/test_decisions.py"
DELEGATION = "tests/properties/test_delegation.py::test_calls_with_by_give_nothing_that_the_giver_did_not_hold[ours]"
TENANTS = "tests/properties/test_tenants.py"
READS, WRITES = "tests/properties/test_enforced_reads.py", "tests/properties/test_enforced_writes.py"
OWN_TABLES = f"{DECISIONS}::test_every_way_of_asking_equals_the_reference[own tables]"


class Mutation(NamedTuple):
    name: str
    file: str
    old: str
    new: str
    tests: str = DECISIONS


MUTATIONS = [
    Mutation(
        "the realm wall is left out",
        "engine/plan/planner.py",
        "all_of(self.coverage.wall(policy, adding), node)",
        "node",
    ),
    Mutation(
        "list escapes the limits on view",
        "engine/plan/planner.py",
        '[self.limits(policy, "view")] if action == "list" else []',
        "[]",
    ),
    Mutation(
        "a restriction applies outside its role's scope",
        "engine/plan/from_holdings.py",
        "negate(self.role(held.role, policy))",
        "FALSE",
    ),
    Mutation(
        "a role does not reach down a tree",
        "engine/plan/from_holdings.py",
        "nodes.below(any_of(own, *found), policy.tree)",
        "FALSE",
    ),
    Mutation(
        "negation in SQL has three values",
        "engine/sql/writer.py",
        'f"(({self.write(node.part, column, True)}) IS NOT TRUE)"',
        'f"(NOT ({self.write(node.part, column, True)}))"',
    ),
    Mutation(
        "a subquery on grants ignores their actions",
        "engine/sql/writer.py",
        "({alias}.mask & {source.mask:d}) <> 0",
        "{alias}.mask <> 0",
    ),
    Mutation(
        "expired grants and assignments are loaded",
        "engine/holdings/statement.py",
        'live = "(expires IS NULL OR expires > %(now)s)"',
        'live = "1 = 1"',
    ),
    Mutation(
        "a sample of the row grants is taken for all of them",
        "engine/holdings/loading.py",
        "holdings.sampled <= limit",
        "holdings.sampled <= limit + 1",
    ),
    Mutation(
        "holdings outlive a write",
        "engine/cache.py",
        "self.holdings_stamp is not stamps.holdings",
        "False",
    ),
    Mutation(
        "own tables: the members of a subteam do not count",
        "engine/members/one_user.py",
        "else self.team_tables.get(below)) is not None:",
        "else self.team_tables.get(below)) is False:",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: who() passes over subteams",
        "engine/members/all_users.py",
        "self._above[below].append(team)",
        "pass",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: a membership outlives its end",
        "engine/holdings/loading.py",
        "self._note_expiry(found.expires)",
        "pass",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: a sample of the rows of a role rule is taken for all of them",
        "engine/holdings/loading.py",
        "self.many_by_rule[held] = policy.model, node",
        "pass",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: a tenant needs no membership",
        "engine/plan/walls.py",
        "if needs_no_membership or is_new else",
        "if needs_no_membership or tenant.label != REALM else",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: a role reaches a row from its first parent only",
        "engine/plan/from_holdings.py",
        "for hops, above in policy.parent_steps]",
        "for hops, above in policy.parent_steps[:1]]",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: every() is satisfied by one row",
        "engine/plan/planner.py",
        "negate(coverage.follow(hops, negate(coverage.without_notes(inner))))",
        "coverage.follow(hops, coverage.without_notes(inner))",
        OWN_TABLES,
    ),
    Mutation(
        "own tables: Django's permission is not required",
        "engine/plan/planner.py",
        "self.coverage.required_permission(policy, action)",
        "TRUE",
        OWN_TABLES,
    ),
    Mutation(
        "a giver need not hold an action over the whole scope",
        "granting/delegation/scope_and_expiry.py",
        "if not enough:",
        "if False:",
        DELEGATION,
    ),
    Mutation(
        "rules that read groups are not capped",
        "granting/delegation/groups.py",
        "first_gain(now, then, cap.rows_held(user), changing)",
        "None",
        DELEGATION,
    ),
    Mutation(
        "one realm's records count in another's cap",
        "granting/delegation/realm_isolation.py",
        "if realms is None or not engine.holdings.realms_exist:",
        "if True:",
        TENANTS,
    ),
    Mutation(
        "a joined table shows its hidden rows",
        "enforcement/reads/conditions.py",
        "own = self._visible(model, None, partial(self._candidates, alias)) if has_policy(model) else TRUE",
        "own = TRUE",
        READS,
    ),
    Mutation(
        "a link to a hidden row exists",
        "enforcement/reads/conditions.py",
        "if end.column is arrived_by else",
        "if True else",
        READS,
    ),
    Mutation(
        "a join follows a hidden foreign key",
        "enforcement/reads/conditions.py",
        "for theirs, own in table.fields:",
        "for theirs, own in ():",
        READS,
    ),
    Mutation(
        "a hidden parent takes its child out of a join",
        "enforcement/reads/conditions.py",
        "outer=bool(needed) or parent.outer",
        "outer=False",
        READS,
    ),
    Mutation(
        "a subquery reads hidden values of the query around it",
        "enforcement/reads/queries.py",
        "if not needed:",
        "if not needed or owner is not conditions:",
        READS,
    ),
    Mutation(
        "update() tells a hidden value by whether it changes",
        "enforcement/writes/updates.py",
        "[*hidden, *computed]",
        "computed",
        WRITES,
    ),
    Mutation(
        "bulk_update() overwrites a hidden value",
        "enforcement/writes/updates.py",
        "F(field.attname), base_field(field))",
        'F("pk"), base_field(field))',
        WRITES,
    ),
    Mutation(
        "a link to a hidden row can be added",
        "enforcement/writes/links.py",
        "_require_visible(guard, link.other, other_keys, others)",
        "pass",
        WRITES,
    ),
    Mutation(
        "a queryset's delete() is not checked",
        "enforcement/writes/deletes.py",
        "if not concerns(guard, model):",
        "if True:",
        WRITES,
    ),
    Mutation(
        "the None of a hidden field is saved",
        "enforcement/reads/hidden_fields.py",
        "elif hidden and (value is None or",
        "elif hidden and not self.field.null and (value is None or",
        WRITES,
    ),
]


def run(copy, *tests):
    """pytest's `pythonpath` setting puts the copy before the installed package."""
    command = [sys.executable, "-B", "-m", "pytest", "-qx", "--tb=line", "-p", "no:cacheprovider", *tests]
    # A write meets a hidden value, or a rule that reads groups, only now and then.
    variables = {"PROPERTY_SHRINK": "0"} | ({"PROPERTY_SCALE": "5"} if tests in ((WRITES,), (DELEGATION,)) else {})
    return subprocess.run(command, cwd=copy, env=variables | os.environ, capture_output=True, text=True)


def main(words):
    chosen = [each for each in MUTATIONS if not words or any(word in each.name for word in words)]
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory)
        for name in ("accesscontrol", "tests"):
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for each in chosen:
            if (found := (copy / "accesscontrol" / each.file).read_text().count(each.old)) != 1:
                sys.exit(f"{each.name!r} no longer applies: {each.file} has {each.old!r} {found} times.")
        if (clean := run(copy, *sorted({each.tests for each in chosen}))).returncode:
            sys.exit(f"The tests fail without any mutation:\n{clean.stdout}{clean.stderr}")
        survivors = 0
        for each in chosen:
            path = copy / "accesscontrol" / each.file
            source = path.read_text()
            path.write_text(source.replace(each.old, each.new))
            result = run(copy, each.tests)
            path.write_text(source)
            # A mutant that merely crashes says nothing about the comparisons.
            if result.returncode and not (result.returncode == 1 and "AssertionError" in result.stdout):
                sys.exit(f"{each.name!r} crashed the tests:\n{result.stdout}{result.stderr}")
            survivors += not result.returncode
            print("killed  " if result.returncode else "SURVIVED", each.name, flush=True)
    print(f"{len(chosen) - survivors} of {len(chosen)} killed")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
