"""One self-contained HTML page: findings, then figures, then a table."""

import base64
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import numpy as np
from markupsafe import Markup, escape
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from numpy.typing import NDArray

from demfit.support.writing import plain_data

# --- The plots of a page as PNG images. They take most of the time of a fit.


Draw = Callable[[Axes], object]

INCHES = (5.4, 3.9)
_DPI = 130
_USUAL_MARGINS = {"left": 0.155, "right": 0.935, "bottom": 0.185, "top": 0.97}
_RIM = 8  # Pixels. That is more than the gap between an axis's ticks and its label.
_WHITE = 255
_COMPRESSION = 3  # Of 9. Faster than the default, for a somewhat larger file.


def _pixels(draw: Draw, *, fit_margins: bool) -> NDArray[np.uint8]:
    """Shape (height, width, 4)."""
    if fit_margins:
        figure = Figure(figsize=INCHES, dpi=_DPI, facecolor="white", layout="constrained")
    else:
        figure = Figure(figsize=INCHES, dpi=_DPI, facecolor="white")
        figure.subplots_adjust(**_USUAL_MARGINS)
    draw(figure.add_subplot())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]


def picture(draw: Draw) -> str:
    """A PNG in base 64. Fitting the margins doubles the time, so that is done only if something reaches the rim."""
    pixels = _pixels(draw, fit_margins=False)
    rim = (pixels[:_RIM], pixels[-_RIM:], pixels[:, :_RIM], pixels[:, -_RIM:])
    if any((side != _WHITE).any() for side in rim):
        pixels = _pixels(draw, fit_margins=True)
    image = io.BytesIO()
    imsave(image, pixels, format="png", pil_kwargs={"compress_level": _COMPRESSION})
    return base64.b64encode(image.getvalue()).decode()


# --- One self-contained HTML page: findings, then figures, then a table.


_HEADINGS = {"xy_imbalance": "X/Y imbalance", "long_time_correlation": "Long-time correlation, likely leakage"}


@dataclass(frozen=True)
class Panel:
    """One figure. `draw` gets the axes to draw on, and `table` has its numbers as columns."""

    title: str
    caption: str
    draw: Callable[[Axes], object]
    table: Mapping[str, Any]


@dataclass(frozen=True)
class Table:
    """Equally long columns by heading, which the reader can sort and search."""

    title: str
    caption: str
    columns: dict[str, Sequence[Any]]

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*self.columns.values()))


@dataclass(frozen=True)
class Section:
    """A heading, notes, a grid of figures, and whole tables. Without figures or notes it is left off the page."""

    title: str
    panels: Sequence[Panel] = ()
    notes: Sequence[str] = ()
    tables: Sequence[Table] = ()


def _by_cause(findings: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    causes: list[dict[str, Any]] = []
    for finding in findings:
        if finding.get("symptom_of") is None:
            causes.append({"finding": finding, "symptoms": []})
        else:
            causes[-1]["symptoms"].append(finding)
    return causes


def _heading(kind: str) -> str:
    return _HEADINGS.get(kind, kind.replace("_", " ").capitalize())


def with_code(text: str) -> Markup:
    """A message as HTML. What it has between backticks, such as a command, is set as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def render(
    *,
    title: str,
    subtitle: str,
    verdict: Sequence[str] = (),
    outcome: str | None = None,
    findings: Sequence[dict[str, Any]] | None = None,
    notes: Sequence[str] = (),
    leading_tables: Sequence[Table] = (),
    sections: Sequence[Section] = (),
    tables: Sequence[Table] = (),
    provenance: dict[str, Any],
) -> str:
    """The page's HTML. Every string is escaped, and nothing is loaded from elsewhere.

    Args:
        verdict: Lines for a box at the top.
        outcome: That of a validation, which gives the box its colour and makes the first line its heading.
        findings: As in `summary.json`. If it is empty the page says that all tests passed; None omits the heading.
        notes: Caveats, in small print below the findings.
        leading_tables: Tables that are shown whole, above the figures. The others follow the figures.
        provenance: Plain data, shown folded at the end.
    """
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["with_code"] = with_code
    data = [{"columns": list(table.columns), "rows": plain_data(table.rows)} for table in tables]
    return environment.from_string(source).render(
        title=title,
        subtitle=subtitle,
        verdict=verdict,
        outcome=outcome,
        causes=None if findings is None else _by_cause(findings),
        heading=_heading,
        notes=notes,
        sections=[section for section in sections if section.panels or section.notes],
        leading_tables=leading_tables,
        tables=tables,
        table_data=data,
        provenance=provenance,
        picture=picture,
    )


# --- A result in a notebook: its verdict, and its main plot.
# The notebook's own colours and fonts apply, so that a dark theme works too.

_VIEW = Markup('<div style="max-width: 48em"><p><b>{title}</b></p>{lines}{image}</div>')
_LINE = Markup('<p style="margin: .3em 0 .3em {indent}em">{text}</p>')
_IMAGE = Markup('<img alt="The main plot of this result" width="540" src="data:image/png;base64,{}">')


def notebook_view(title: str, lines: Sequence[str], draw: Draw | None) -> Markup:
    """HTML in which all text is escaped, and nothing is loaded from elsewhere."""
    with matplotlib.rc_context(matplotlib.rcParamsDefault):
        image = "" if draw is None else _IMAGE.format(picture(draw))
    said = [_LINE.format(indent=1.5 * line.startswith(" "), text=with_code(line)) for line in lines]
    return _VIEW.format(title=title, lines=Markup().join(said), image=image)
