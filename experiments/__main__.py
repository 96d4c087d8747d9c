"""Reproduces Remm et al.: makes the data, and then the figures, the claims and an index page."""

import argparse
import os
from pathlib import Path
from typing import Any

import demfit
from experiments import NAMES, runner
from experiments.study import DEFAULT_CIRCUIT, DEFAULT_NOISE, Study


def main() -> None:
    from analysis import catalogue
    from analysis.site import draw

    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="a figure's number or label, such as 9b or fig:3, or an experiment"
    )
    parser.add_argument("--list", action="store_true", help="list the figures, and do nothing else")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder to write to, or resume from")
    parser.add_argument("--quick", action="store_true", help="far fewer shots, at fewer points")
    parser.add_argument("--redraw", action="store_true", help="only draw the data that the folder has")
    parser.add_argument("--measured", type=Path, metavar="DIR", help="measured shots, to replace the simulated device")
    parser.add_argument("--hardware", type=Path, metavar="DIR", help="IBM's and Google's shots, for study:small-gamma")
    parser.add_argument(
        "--noise",
        action="append",
        help=f"the simulated device: presets, files or MODULE:NAME. By default the folder's, or {DEFAULT_NOISE}",
    )
    parser.add_argument("--circuit", help=f"a name or a .toml file. By default the folder's, or {DEFAULT_CIRCUIT}")
    parser.add_argument("--figures", choices=("pdf", "svg"), default="pdf", help="the format beside PNG")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    try:
        asked = [entry for name in options.names for entry in catalogue.asked_for(name)] or None
    except ValueError as error:
        parser.error(f"{error} --list shows the figures.")
    if options.list:
        print(catalogue.listing())
        return
    if options.out is None:
        parser.error("the figures need a folder. Pass --out DIR.")
    wanted = {entry.experiment for entry in asked or catalogue.FIGURES}
    if options.measured and not any(options.measured.glob("state=*,rounds=*")):
        parser.error(f"{options.measured} has no folder named like state=0,rounds=16. See docs/reproduction.md.")
    try:
        given = {"noise": "+".join(options.noise or []), "circuit": options.circuit}
        given = {key: value for key, value in given.items() if value}
        stored = runner.device_of(options.out)
        if options.redraw and stored | given != stored:
            raise demfit.InputError(f"--redraw simulates nothing, and {options.out} has another --noise or --circuit.")
        if not options.redraw:
            device: dict[str, Any] = stored | given
            study = Study(options.quick, options.seed, options.measured, options.hardware, **device)
            runner.run(study, [name for name in NAMES if name in wanted], options.out, max(options.workers, 1))
        draw(options.out, asked, options.figures, options.workers)
    except demfit.InputError as error:
        parser.exit(2, f"Error: {error}\n")
    print(f"Open {options.out / 'index.html'}")


if __name__ == "__main__":
    main()
