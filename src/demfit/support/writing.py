"""Tables and records as CSV and JSON."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from demfit.support.reading import PathLike
from demfit.support.staging import output_file

_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _cell(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return ""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER.fullmatch(value):
        return "'" + value  # A spreadsheet would run it as a formula.
    return value


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Writes a table, whole or not at all. Undefined numbers are left empty.

    Args:
        path: The file to write. It replaces any file of that name.
        columns: Lists or arrays of shape (rows,), by the name of their column.
    """
    plain: list[Sequence[Any]] = [
        column.tolist() if hasattr(column, "tolist") else column for column in columns.values()
    ]
    with output_file(path, lambda _: True, certain=True) as stage, stage.open("wb") as stream:
        line = io.StringIO()
        writer = csv.writer(line)  # It quotes a carriage return only if its lines end in one.
        for row in chain([list(columns)], (map(_cell, row) for row in zip(*plain, strict=True))):
            writer.writerow(row)
            stream.write(line.getvalue()[:-2].encode(errors="backslashreplace") + b"\n")
            line.seek(0)
            line.truncate()


def plain_data(value: Any) -> Any:
    """`value` in JSON's own types, with null for undefined numbers."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(plain_data(value), indent=2) + "\n", encoding="utf-8")
