"""One self-contained HTML page: findings, then figures, then a table."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from demfit.support.writing import plain_data


@dataclass(frozen=True)
class Panel:
    title: str
    caption: str
    draw: Callable[[Axes], object]


@dataclass(frozen=True)
class Section:
    title: str
    panels: Sequence[Panel] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    columns: dict[str, Sequence[Any]]


def _picture(panel: Panel) -> str:
    figure = Figure(figsize=(5.4, 3.9), layout="constrained")
    panel.draw(figure.add_subplot())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def render(
    *,
    title: str,
    subtitle: str,
    verdict: Sequence[str],
    findings: Sequence[dict[str, Any]],
    notes: Sequence[str],
    sections: Sequence[Section],
    tables: Sequence[Table],
    provenance: dict[str, Any],
) -> str:
    """Every string is escaped, and nothing is loaded from elsewhere."""
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    data = [{"columns": list(t.columns), "rows": plain_data(list(zip(*t.columns.values())))} for t in tables]
    return environment.from_string(source).render(
        title=title,
        subtitle=subtitle,
        verdict=verdict,
        findings=findings,
        notes=notes,
        sections=[section for section in sections if section.panels or section.notes],
        tables=tables,
        table_data=data,
        provenance=provenance,
        picture=_picture,
    )
