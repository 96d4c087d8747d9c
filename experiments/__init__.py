"""The data behind each result of Remm et al., one module each. See docs/reproduction.md.

A module has `PARTS`, the pieces that run and resume on their own, and `run(study, part)`, which
returns named tables. A table is a list of rows, and `analysis` joins the tables of all parts.
A quick run takes only the `QUICK_PARTS`, if the module has them.
"""

import importlib

NAMES = (
    "small_gamma",
    "gamma_heterogeneous",
    "readings",
    "gamma_device",
    "gamma_depolarizing",
    "large_gamma",
    "distance",
    "leakage",
    "flags",
    "accuracy",
    "correlations",
    "misclassification",
    "structure",
    "graphs",
    "formula",
)
"""The slowest first, so that the workers end together."""


def parts_of(name: str, *, quick: bool) -> tuple[object, ...]:
    module = importlib.import_module(f"experiments.{name}")
    return tuple(getattr(module, "QUICK_PARTS", module.PARTS) if quick else module.PARTS)
