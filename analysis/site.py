"""Writes the figures that are asked for, the claims, and the index page."""

from collections.abc import Sequence
from pathlib import Path

import jinja2
import stim
from matplotlib.figure import Figure

import demfit
from analysis import claims, tables
from analysis.canvas import RED
from analysis.catalogue import FIGURES, Entry
from experiments import parts_of


def _stamp(figure: Figure, entry: Entry, *, quick: bool) -> None:
    """A figure is passed on without its page, so it carries its number, and says if it is quick."""
    title = f"{entry.number}: {figure.get_suptitle()}" if entry.number else figure.get_suptitle()
    if quick:
        figure.suptitle(f"QUICK RUN: too few shots for conclusions\n{title}", fontsize="medium", color=RED, wrap=True)
    else:
        figure.suptitle(title, fontsize="medium", wrap=True)


def draw(out: Path, asked: Sequence[Entry] | None = None) -> None:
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
    with demfit.staged_folder(out / "figures") as stage:
        for count, entry in enumerate(entries, 1):
            print(f"[{count}/{len(entries)}] drawing {entry.label}", flush=True)
            figure, rows = entry.draw(data)
            _stamp(figure, entry, quick=quick)
            figure.savefig(stage / f"{entry.name}.png", dpi=130)
            figure.savefig(stage / f"{entry.name}.pdf")
            demfit.write_csv(stage / f"{entry.name}.csv", tables.columns(rows))
            if entry.name == "fig_operations":
                diagram = stim.Circuit(data["circuit"][0]["text"]).diagram("timeline-svg")
                (stage / "fig_operations.svg").write_text(str(diagram), encoding="utf-8")
    drawn = [entry for entry in FIGURES if (out / "figures" / f"{entry.name}.png").is_file()]
    checked = [claim for name, check in claims.BY_EXPERIMENT.items() if name in complete for claim in check(data)]
    source = Path(__file__).with_name("index.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(source)
    with demfit.staged_folder(out) as stage:
        demfit.write_csv(stage / "claims.csv", tables.columns([claim.row() for claim in checked]))
        html = page.render(entries=drawn, claims=checked, record=record)
        (stage / "index.html").write_text(html, encoding="utf-8")
