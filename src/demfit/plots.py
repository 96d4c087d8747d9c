"""Every plot of the reports, as a function of its data and a matplotlib axes."""

from demfit.report.budget_plots import classes, nu, t_prime, x_against_y
from demfit.report.device_plots import chip, covariance, decay, detection, drift, event_counts
from demfit.report.validation_plots import gamma_sweep, pulls, recovered

__all__ = [
    "chip",
    "classes",
    "covariance",
    "decay",
    "detection",
    "drift",
    "event_counts",
    "gamma_sweep",
    "nu",
    "pulls",
    "recovered",
    "t_prime",
    "x_against_y",
]
