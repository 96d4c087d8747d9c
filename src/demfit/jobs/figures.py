"""The plots of a stored result, drawn again without its shots."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from demfit.jobs.results import ResultFolder, provenance
from demfit.report.page import INCHES, Draw, Panel
from demfit.report.style import new_axes
from demfit.support.arrays import as_columns, with_nan
from demfit.support.errors import InputError, check_choice, first_lines
from demfit.support.plugins import from_lab
from demfit.support.progress import progress
from demfit.support.reading import PathLike, read_csv, read_json, without_version
from demfit.support.writing import output_file, write_csv

FORMATS = ("pdf", "svg", "png")
_FOLDER = "figures"
_DPI = 300
_EMBEDDED_FONTS: Any = {"pdf.fonttype": 42}  # Journals refuse matplotlib's default, Type 3.


@dataclass(frozen=True, eq=False)
class Plot:
    """One plot of a page, from `load`.

    Attributes:
        title, caption: As on the page.
        table: Its numbers, as equally long columns, with one for each setting.
    """

    title: str
    caption: str = field(repr=False)
    table: dict[str, list[Any]] = field(repr=False)
    _draw: Draw = field(repr=False, kw_only=True)

    def draw(self, ax: Axes | None = None) -> Axes:
        """Draws it, in your own matplotlib style.

        Args:
            ax: The axes to draw on. By default those of a new figure.

        Returns:
            The axes.
        """
        ax = ax or new_axes()
        self._draw(ax)
        return ax

    def save(self, path: PathLike) -> None:
        """Draws it into a file, whole or not at all.

        Args:
            path: It ends in .pdf, .svg or .png, and replaces any file of that name.
        """
        kind = Path(path).suffix.lower().removeprefix(".")
        check_choice("format of a figure", kind, FORMATS)
        figure = Figure(figsize=INCHES, layout="constrained")
        self._draw(figure.add_subplot())
        with output_file(path, lambda _: True, certain=True) as stage, matplotlib.rc_context(_EMBEDDED_FONTS):
            figure.savefig(stage, format=kind, dpi=_DPI)


def _of_fit(folder: Path, summary: dict[str, Any]) -> Iterator[Panel]:
    from demfit.diagnostics.diagnosis import Diagnosis
    from demfit.diagnostics.page import drift_panels, sections_of
    from demfit.validation.page import truth_panels

    if "validation" in summary:
        yield from truth_panels(as_columns(read_csv(folder / "signatures.csv")), summary)
    if (path := folder / "diagnosis.json").is_file():
        stored = without_version(read_json(path), path)
        yield from drift_panels(stored.get("removed_drift", {}))
        tables = {name: with_nan(table) for name, table in stored["tables"].items()}
        yield from (panel for section in sections_of(Diagnosis((), tables, ())) for panel in section.panels)


def _record_in(folder: Path) -> Path:
    for name in ("summary.json", "sweep.json"):
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"{folder}: it has no summary.json or sweep.json. Name the folder that a command wrote.")


def _panels(folder: Path, record: dict[str, Any]) -> list[Panel]:
    from demfit.sweeps.page import stored_sections

    if record["command"] == "sweep":
        sections = stored_sections(folder, record)
    elif record["command"] == "score" or "repairs" in record:
        package = "scoring" if record["command"] == "score" else "calibration"
        sections = from_lab(f"{package}.page:stored_sections")(folder, record)
    else:
        return list(_of_fit(folder, record))
    return [panel for section in sections for panel in section.panels]


def load(folder: PathLike) -> dict[str, Plot]:
    """The plots of a stored sweep, validation, fit, calibration or score. Nothing is simulated or fitted.

    Args:
        folder: What the command wrote.

    Returns:
        Each plot of its page, in that order, under a short name.
    """
    path = _record_in(Path(folder))
    try:
        panels = _panels(Path(folder), without_version(read_json(path), path))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{folder}: its tables are damaged ({first_lines(error)}). Run the command again.") from None
    plots: dict[str, Plot] = {}
    for panel in panels:
        stem = "-".join(re.findall(r"[a-z0-9]+", panel.title.lower()))[:60] or "plot"
        names = (stem if number == 1 else f"{stem}-{number}" for number in range(1, len(plots) + 2))
        table = {
            key: list(column.tolist() if hasattr(column, "tolist") else column) for key, column in panel.table.items()
        }
        plots[next(name for name in names if name not in plots)] = Plot(
            panel.title, panel.caption, table, _draw=panel.draw
        )
    return plots


def write_figures(out: Path, kind: str | None) -> list[str]:
    """Writes each plot with its table, and returns the lines to print. Without a `kind`, it renews any earlier ones."""
    record = out / _FOLDER / "figures.json"
    if kind is None and not record.is_file():
        return []
    kind = kind or read_json(record)["settings"]["format"]
    plots = load(out)
    folder = ResultFolder(out / _FOLDER, "figures", [f"{name}.{end}" for name in plots for end in (kind, "csv")])
    captions = {"captions": {name: f"{plot.title}. {plot.caption}" for name, plot in plots.items()}}
    with (
        folder.writing(provenance("figures", {"format": kind}, [_record_in(out)]) | captions) as stage,
        progress("Drawing figures", len(plots)) as advance,
    ):
        for name, plot in plots.items():
            plot.save(stage / f"{name}.{kind}")
            cells = {
                key: [str(c) if c in (math.inf, -math.inf) else c for c in cells] for key, cells in plot.table.items()
            }
            write_csv(stage / f"{name}.csv", cells)
            advance(1)
    return [f"Wrote {len(plots)} figures as {kind.upper()}, each with its numbers as CSV, to {out / _FOLDER}"]
