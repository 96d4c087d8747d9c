"""The plots of the reports. Each draws on a new figure, or on the matplotlib axes that it is given."""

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
