"""Prints the benchmarks' ratios as a Markdown table."""

import argparse
import importlib
import os
import platform

GROUPS = (
    "fitting",
    "scale",
    "heavy",
    "simulation",
    "leakage",
    "decoding",
    "findings",
    "accuracy",
    "calibration",
    "repairs",
    "prediction",
    "training",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    groups = parser.parse_args().groups or GROUPS
    unknown = set(groups) - set(GROUPS)
    if unknown:
        parser.error(f"unknown group {min(unknown)!r}; choose from {', '.join(GROUPS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Ratio | Measured | Target | | From |\n|---|---|---|---|---|")
    for group in groups:
        for row in importlib.import_module(f"benchmarks.{group}").run():
            print(row, flush=True)


if __name__ == "__main__":
    main()
