"""The stored results in results/, and the manual's tables that are made from them.

A table in the manual follows a line `<!-- benchmark: NAME -->`, and shows results/NAME.json without its targets.
After the name, `rows PATTERN` keeps the rows whose first cell matches, and `columns N` keeps the first columns.
"""

import json
import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
_MARKER = r"<!-- benchmark: (?P<name>[\w.]+)(?: rows (?P<rows>.+?)| columns (?P<columns>\d+))? -->\n"
_TABLE = re.compile(rf"^({_MARKER})(?:\|.*\n)*", re.MULTILINE)
_HEADINGS = {"Ratio": "Quantity", "Measured": "Result", "From": "Details"}

Cells = dict[str, str]


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"


def header(row: Cells) -> str:
    return line(list(row)) + "\n" + "|---" * len(row) + "|"


def save(name: str, rows: list[Cells]) -> None:
    RESULTS.mkdir(exist_ok=True)
    unfinished = RESULTS / f"{name}.partial"
    unfinished.write_text(
        json.dumps({"machine": machine(), "rows": rows}, indent=1, ensure_ascii=False) + "\n", "utf-8"
    )
    unfinished.replace(RESULTS / f"{name}.json")


def load(name: str) -> list[Cells]:
    """No rows, if its group has yet to run."""
    path = RESULTS / f"{name}.json"
    return list(json.loads(path.read_text("utf-8"))["rows"]) if path.exists() else []


def as_table(rows: list[Cells]) -> str:
    return "".join(f"{text}\n" for text in (*map(header, rows[:1]), *(line(list(row.values())) for row in rows)))


def _with_table(marker: re.Match[str]) -> str:
    rows = []
    for row in load(marker["name"]):
        cells = [(_HEADINGS.get(key, key), cell) for key, cell in row.items() if key != "Target"]
        if re.search(marker["rows"] or "", cells[0][1]):
            rows.append(dict(cells[: int(marker["columns"] or len(cells))]))
    return marker[1] + as_table(rows)


def with_current_tables(page: str) -> str:
    return _TABLE.sub(_with_table, page)


def rewrite_manual() -> None:
    for path in DOCS.rglob("*.md"):
        page = path.read_text("utf-8")
        current = with_current_tables(page)
        if current != page:
            path.write_text(current, "utf-8")
