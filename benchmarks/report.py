"""Runs the measurements and prints them as Markdown, each beside its target."""

from benchmarks import cases, measure
from benchmarks.measure import ANSIBLE, DIRECT, GENERIC, HAND, OURS
from benchmarks.timing import cell, table

SPARSE = (cases.FEW, cases.PROJECT, cases.ORGANIZATION)


def against(ratio, target, at_least):
    met = ratio >= target if at_least else ratio <= target
    return f"{ratio:.2f}{'' if met else ' (missed)'}"


def faster(times, peers, target):
    found = [times[peer] for peer in peers if peer in times]
    return against(min(found) / times[OURS], target, True) if found else None


def lists(rounds):
    results = {case: measure.lists(case, rounds) for case in cases.LISTS}
    names = [OURS, HAND, GENERIC, DIRECT, ANSIBLE]
    table(
        "Count and first 50 rows (ms)",
        ["The user can see", *names],
        [[c.name, *map(t.get, names)] for c, t in results.items()],
    )
    table(
        "The same, against the targets",
        [
            "The user can see",
            "Share of 1.25 x hand-written + 2 ms (at most 1)",
            "Times faster than guardian (5)",
            "Than ansible-base (2)",
        ],
        [
            [
                case.name,
                against(times[OURS] / (1.25 * times[HAND] + 2), 1, False),
                *([faster(times, [GENERIC, DIRECT], 5), faster(times, [ANSIBLE], 2)] if case in SPARSE else ["", ""]),
            ]
            for case, times in results.items()
        ],
    )
    return results


def checks(rounds):
    names = [OURS, GENERIC, DIRECT, ANSIBLE]
    first = {case: measure.first_checks(case, rounds * 10) for case in SPARSE}
    rows = [[case.name, *map(times.get, names), faster(times, [GENERIC, DIRECT], 2)] for case, times in first.items()]
    table("First check of a request (ms)", ["The user can see", *names, "Times faster than guardian (2)"], rows)
    repeat = {case: measure.repeat_checks(case, rounds) for case in SPARSE}
    rows = [[case.name, times[OURS], times[GENERIC], faster(times, [GENERIC], 1.5)] for case, times in repeat.items()]
    table("Repeat check (µs)", ["The user can see", OURS, "guardian's warm checker", "Times faster (1.5)"], rows)


def pages(rounds):
    results = {case: measure.pages(case, rounds * 5) for case in (*SPARSE, cases.MANY)}
    rows = [[case.name, t[OURS], t[HAND], against(t[OURS] / t[HAND], 1.25, False)] for case, t in results.items()]
    table(
        "A DRF page of up to 50 rows, whole request (ms)",
        ["The user can see", OURS, HAND, "Ratio (at most 1.25)"],
        rows,
    )


def growth(rounds):
    times = measure.growth(rounds * 5)
    rows = [
        ["20 grants, a tenth of the other users' grants", times["a tenth"], ""],
        ["20 grants, all the other users' grants", times["all"], against(times["all"] / times["a tenth"], 1.5, False)],
        ["100,000 grants", times["100,000"], against(times["100,000"] / times["all"], 1.5, False)],
    ]
    table("First check as grants grow (ms)", ["The user has", OURS, "Ratio to the row above (at most 1.5)"], rows)
    print(f"\nThe user with 100,000 grants keeps {measure.kilobytes(cases.HEAVY):.0f} KB in memory (at most 1,024).")


def chart(results, path):
    from matplotlib import pyplot

    colours = {OURS: "#0b6e4f", HAND: "#9aa5b1", GENERIC: "#f2b880", DIRECT: "#d9822b", ANSIBLE: "#5b7db1"}
    figure, axes = pyplot.subplots(figsize=(8, 5), layout="constrained")
    for offset, (name, colour) in enumerate(colours.items()):
        shown = {at + (offset - 2) * 0.17: times[name] for at, times in enumerate(results.values()) if name in times}
        bars = axes.barh(list(shown), list(shown.values()), 0.16, color=colour, label=name)
        axes.bar_label(bars, [cell(value) for value in shown.values()], padding=2, fontsize=7)
    axes.set_yticks(range(len(results)), [case.name for case in results])
    axes.set(xscale="log", xlabel="Count and first 50 rows, in ms (log scale; shorter is better)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
