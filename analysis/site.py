"""Writes the figures that are asked for, the claims, and the index page."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jinja2
import matplotlib
import numpy as np
import stim
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import demfit
from analysis import claims, tables
from analysis.canvas import RED, USERS_AXES
from analysis.catalogue import FIGURES, Entry, asked_for
from experiments import parts_of

_WORTH_A_POOL = 6  # Figures. A worker takes a few seconds to start.


def _stamp(figure: Figure, entry: Entry, *, quick: bool) -> None:
    """A figure is passed on without its page, so it carries its number, and says if it is quick."""
    title = f"{entry.number}: {figure.get_suptitle()}" if entry.number else figure.get_suptitle()
    if quick:
        figure.suptitle(f"QUICK RUN: too few shots for conclusions\n{title}", fontsize="medium", color=RED, wrap=True)
    else:
        figure.suptitle(title, fontsize="medium", wrap=True)


def _save(entry: Entry, *, data: tables.Data, folder: Path, kind: str, quick: bool) -> None:
    figure, rows = entry.draw(data)
    _stamp(figure, entry, quick=quick)
    figure.savefig(folder / f"{entry.name}.png", dpi=130)
    figure.set_layout_engine("none")  # Fitting the margins takes most of the time, and is done.
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Journals refuse the default, Type 3.
        figure.savefig(folder / f"{entry.name}.{kind}")
    demfit.write_csv(folder / f"{entry.name}.csv", tables.columns(rows))
    if entry.name == "fig_operations" and kind != "svg":
        diagram = stim.Circuit(data["circuit"][0]["text"]).diagram("timeline-svg")
        (folder / "fig_operations.svg").write_text(str(diagram), encoding="utf-8")


def draw(out: Path, asked: Sequence[Entry] | None = None, kind: str = "pdf", workers: int = 1) -> None:
    """Without `asked`, it draws all that the data allows. The page also keeps the figures of earlier runs."""
    data, records = tables.load(out / "data")
    quick = any(record["settings"]["quick"] for record in records.values())
    complete = {
        name
        for name in {entry.experiment for entry in FIGURES}
        if all(f"{name}-{part}" in records for part in parts_of(name, quick=quick))
    }
    if not complete:
        raise demfit.InputError(f"{out} has no finished experiment to draw. Run without --redraw first.")
    if lacking := [entry for entry in asked or [] if entry.experiment not in complete]:
        raise demfit.InputError(f"{out} has no finished data for {lacking[0].label}. Run it without --redraw first.")
    record = next(iter(records.values()))
    entries = [entry for entry in FIGURES if entry.experiment in complete and (asked is None or entry in asked)]
    with demfit.staged_folder(out / "figures") as stage, ExitStack() as stack:
        save = partial(_save, data=data, folder=stage, kind=kind, quick=quick)
        done: Iterator[None] = map(save, entries)
        if workers > 1 and len(entries) > _WORTH_A_POOL:
            done = stack.enter_context(ProcessPoolExecutor(workers, get_context("spawn"))).map(save, entries)
        for count, entry in enumerate(entries, 1):
            print(f"[{count}/{len(entries)}] drawing {entry.label}", flush=True)
            next(done)
    drawn = [entry for entry in FIGURES if (out / "figures" / f"{entry.name}.png").is_file()]
    by_experiment = {name: list(check(data)) for name, check in claims.BY_EXPERIMENT.items() if name in complete}
    checked = [claim for own in by_experiment.values() for claim in own]
    command = "python -m experiments {} --out paper"
    rows = [claim.row() | {"command": command.format(name)} for name, own in by_experiment.items() for claim in own]
    files = {entry.name: sorted(path.suffix[1:] for path in out.glob(f"figures/{entry.name}.*")) for entry in drawn}
    source = Path(__file__).with_name("index.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(source)
    with demfit.staged_folder(out) as stage:
        demfit.write_csv(stage / "claims.csv", tables.columns(rows))
        html = page.render(
            entries=drawn,
            claims=checked,
            record=record,
            settings=data["settings"][0],
            files=files,
            run=out.resolve().name,
        )
        (stage / "index.html").write_text(html, encoding="utf-8")


def draw_on(out: str | Path, name: str, axes: Axes | Sequence[Axes] | None = None) -> Figure:
    """Draws one figure from a folder's data, onto your own axes if you give one for each of its panels."""
    entries = asked_for(name)
    if len(entries) > 1:
        raise demfit.InputError(f"{name!r} stands for {' and '.join(entry.label for entry in entries)}. Name one.")
    data, records = tables.load(Path(out, "data"))
    if not any(part.startswith(f"{entries[0].experiment}-") for part in records):
        raise demfit.InputError(f"{out} has no data for {entries[0].label}. Run `{entries[0].command}` first.")
    token = USERS_AXES.set(None if axes is None else np.ravel(np.array(axes, object)).tolist())
    try:
        return entries[0].draw(data)[0]
    finally:
        USERS_AXES.reset(token)
