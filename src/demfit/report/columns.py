"""A diagnosis's tables, as the plots read them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from demfit.diagnostics.diagnosis import Diagnosis
from demfit.support.errors import InputError, suggest


def columns_of(diagnosis: Diagnosis, name: str) -> dict[str, NDArray[Any]]:
    """One table's columns as arrays. If it was left out, the error says why."""
    if name not in diagnosis.tables:
        reasons = " ".join(diagnosis.notes)
        raise InputError(f"This diagnosis has no table {name!r}. {reasons} {suggest(name, diagnosis.tables)}")
    return {key: np.asarray(column) for key, column in diagnosis.tables[name].items()}


def has_template_rates(table: dict[str, NDArray[Any]]) -> bool:
    """Whether `p_template` is worth showing. A circuit without noise has only placeholders there."""
    return not np.any(table.get("placeholder", False))
