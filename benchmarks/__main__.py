"""Prints each group of benchmarks as a Markdown table."""

import argparse
import importlib

from benchmarks import stored

GROUPS = (
    "fitting",
    "scale",
    "heavy",
    "simulation",
    "leakage",
    "decoding",
    "codes",
    "beyond_matching",
    "findings",
    "accuracy",
    "calibration",
    "repairs",
    "prediction",
    "training",
    "hardware",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--save", action="store_true", help="store the results, and rewrite the manual's tables")
    arguments = parser.parse_args()
    unknown = set(arguments.groups) - set(GROUPS)
    if unknown:
        parser.error(f"unknown group {min(unknown)!r}; choose from {', '.join(GROUPS)}")
    print(stored.machine())
    for group in arguments.groups or GROUPS:
        print(f"\n{group}\n")
        rows: list[stored.Cells] = []
        for row in importlib.import_module(f"benchmarks.{group}").run():
            cells = row if isinstance(row, dict) else row.cells()
            if not rows:
                print(stored.header(cells))
            print(stored.line(list(cells.values())), flush=True)
            rows.append(cells)
        if arguments.save and rows:
            stored.save(group, rows)
            stored.rewrite_manual()


if __name__ == "__main__":
    main()
