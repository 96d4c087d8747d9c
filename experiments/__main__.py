"""Reproduces Remm et al.: makes the data, and then the figures, the claims and an index page."""

import argparse
import os
from pathlib import Path

import demfit
from experiments import NAMES, runner
from experiments.study import Study


def main() -> None:
    from analysis.site import FIGURES, draw

    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"a figure's label, such as fig:3, or: {', '.join(NAMES)}"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to, or resume from")
    parser.add_argument("--quick", action="store_true", help="far fewer shots")
    parser.add_argument("--redraw", action="store_true", help="only draw the data that the folder has")
    parser.add_argument("--measured", type=Path, metavar="DIR", help="measured shots, to replace the simulated device")
    parser.add_argument("--hardware", type=Path, metavar="DIR", help="IBM's and Google's shots, for study:small-gamma")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    wanted = set()
    for name in options.names or NAMES:
        by_label = {
            figure.experiment for figure in FIGURES if name in (figure.label, figure.label.split(" ")[0], figure.name)
        }
        if name not in NAMES and not by_label:
            parser.error(f"unknown name {name!r}. Use a figure's label, such as fig:3, or: {', '.join(NAMES)}")
        wanted |= by_label or {name}
    if options.measured and not any(options.measured.glob("state=*,rounds=*")):
        parser.error(f"{options.measured} has no folder named like state=0,rounds=16. See docs/reproduction.md.")
    try:
        if not options.redraw:
            study = Study(options.quick, options.seed, options.measured, options.hardware)
            runner.run(study, [name for name in NAMES if name in wanted], options.out, max(options.workers, 1))
        draw(options.out)
    except demfit.InputError as error:
        parser.exit(2, f"Error: {error}\n")
    print(f"Open {options.out / 'index.html'}")


if __name__ == "__main__":
    main()
