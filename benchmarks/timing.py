"""Times contenders against each other, and prints tables as Markdown."""

from statistics import median
from time import perf_counter


def race(contenders, rounds, expected=None):
    """Median milliseconds. Each contender makes, untimed, the function that is timed. The first round warms up."""
    times = {name: [] for name in contenders}
    for number in range(rounds + 1):
        names = list(contenders)
        turn = number % len(names)
        for name in names[turn:] + names[:turn]:
            run = contenders[name]()
            start = perf_counter()
            answer = run()
            times[name].append((perf_counter() - start) * 1000)
            expected = answer if expected is None else expected
            if answer != expected:
                raise SystemExit(f"{name} answered {answer!r:.200}, not {expected!r:.200}.")
    return {name: median(found[1:]) for name, found in times.items()}


def table(title, columns, rows):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return "n/a" if value is None else value
