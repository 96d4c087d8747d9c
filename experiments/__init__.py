"""The data behind each result of Remm et al., one module each. See docs/reproduction.md.

A module has `PARTS`, the pieces that run and resume on their own, and `run(study, part)`, which
returns named tables. A table is a list of rows, and `analysis` joins the tables of all parts.
"""

NAMES = (
    "small_gamma",
    "gamma_heterogeneous",
    "gamma_device",
    "gamma_depolarizing",
    "large_gamma",
    "distance",
    "leakage",
    "accuracy",
    "correlations",
    "misclassification",
    "structure",
    "graphs",
    "formula",
)
"""The slowest first, so that the workers end together."""
