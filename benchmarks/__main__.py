"""Prints each group of benchmarks as a Markdown table."""

import argparse
import importlib

from benchmarks import stored

# Each is one table: from a module's `run`, or from the function that is named after the dot.
TABLES = (
    "fitting",
    "core",
    "scale",
    "heavy",
    "simulation",
    "leakage",
    "decoding",
    "codes",
    "beyond_matching",
    "findings",
    "verdict",
    "drift",
    "drift.periods",
    "sweeps.under_drift",
    "sweeps.workers",
    "sweeps.answers",
    "sweeps.speed",
    "accuracy",
    "likelihood.bound",
    "likelihood",
    "likelihood.speed",
    "likelihood.misfit",
    "estimators",
    "estimators.sycamore",
    "physics.speed",
    "physics.findings",
    "physics.angle",
    "physics.t1",
    "physics.hypotheses",
    "learning",
    "learning.other_codes",
    "calibration.cost",
    "advice.coverage",
    "advice.means",
    "advice.planted",
    "advice.uniform",
    "prediction",
    "prediction.larger_code",
    "prediction.disjoint_runs",
    "self_checks.repetition",
    "self_checks.surface_codes",
    "self_checks.repeats",
    "self_checks.planted",
    "self_checks.size",
    "training",
    "training.without_outcomes",
    "training.cost",
    "flags",
    "flags.atoms",
    "hardware",
    "readings",
    "paper.claims",
    "paper.readings",
    "paper.small_gamma",
    "paper.large_gamma",
    "paper.distance",
    "paper.leakage",
    "paper.flags",
    "studies.formula_holds",
    "studies.larger_code",
    "studies.device",
)
GROUPS = tuple(dict.fromkeys(table.partition(".")[0] for table in TABLES))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--save", action="store_true", help="store the results, and rewrite the manual's tables")
    parser.add_argument("--show", action="store_true", help="print the stored results, and measure nothing")
    arguments = parser.parse_args()
    unknown = set(arguments.groups) - {*GROUPS, *TABLES}
    if unknown:
        parser.error(f"unknown group {min(unknown)!r}; choose from {', '.join(GROUPS)}")
    if not arguments.show:
        print(stored.machine())
    for table in TABLES:
        group, _, function = table.partition(".")
        if arguments.groups and not {group, table} & set(arguments.groups):
            continue
        print(f"\n{table}\n")
        if arguments.show:
            print(stored.as_table(stored.load(table)), end="")
            continue
        rows: list[stored.Cells] = []
        for row in getattr(importlib.import_module(f"benchmarks.{group}"), function or "run")():
            cells = row if isinstance(row, dict) else row.cells()
            if not rows:
                print(stored.header(cells))
            print(stored.line(list(cells.values())), flush=True)
            rows.append(cells)
        if arguments.save and rows:
            stored.save(table, rows)
            stored.rewrite_manual()


if __name__ == "__main__":
    main()
