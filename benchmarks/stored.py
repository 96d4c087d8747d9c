"""The stored results in results/, and the manual's tables that are made from them.

A table in the manual follows a line `<!-- benchmark: NAME -->`, and shows results/NAME.json.
"""

import json
import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
_TABLE = re.compile(r"^(<!-- benchmark: ([\w.]+) -->\n)(?:\|.*\n)*", re.MULTILINE)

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


def _with_table(marker: re.Match[str]) -> str:
    path = RESULTS / f"{marker[2]}.json"
    if not path.exists():  # Its group has yet to run.
        return marker[1]
    rows = json.loads(path.read_text("utf-8"))["rows"]
    return marker[1] + "\n".join([header(rows[0]), *(line(list(row.values())) for row in rows)]) + "\n"


def with_current_tables(page: str) -> str:
    return _TABLE.sub(_with_table, page)


def rewrite_manual() -> None:
    for path in DOCS.glob("*.md"):
        page = path.read_text("utf-8")
        current = with_current_tables(page)
        if current != page:
            path.write_text(current, "utf-8")
