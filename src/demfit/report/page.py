"""One self-contained HTML page: findings, then figures, then a table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup, escape
from matplotlib.axes import Axes

from demfit.report.pictures import picture
from demfit.support.writing import plain_data

_HEADINGS = {"xy_imbalance": "X/Y imbalance", "long_time_correlation": "Long-time correlation, likely leakage"}


@dataclass(frozen=True)
class Panel:
    """One figure. `draw` gets the axes to draw on."""

    title: str
    caption: str
    draw: Callable[[Axes], object]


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
