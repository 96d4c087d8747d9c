"""The plots of the reports. Each draws on a new figure, or on the matplotlib axes that it is given."""

from demfit.diagnostics.plots import (
    chip,
    classes,
    covariance,
    decay,
    detection,
    drift,
    event_counts,
    nu,
    t_prime,
    x_against_y,
)
from demfit.jobs.figures import Plot, load
from demfit.validation.comparison import pulls, recovered
from demfit.validation.page import gamma_sweep

__all__ = [
    "Plot",
    "chip",
    "classes",
    "covariance",
    "decay",
    "detection",
    "drift",
    "event_counts",
    "gamma_sweep",
    "load",
    "nu",
    "pulls",
    "recovered",
    "t_prime",
    "x_against_y",
]
