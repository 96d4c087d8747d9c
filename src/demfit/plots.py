"""Every plot of the reports, as a function of its data and a matplotlib axes."""

from demfit.report.validation_plots import gamma_sweep, pulls, recovered

__all__ = ["gamma_sweep", "pulls", "recovered"]
