"""Every plot of the reports, as a function of its data and a matplotlib axes."""

from demfit.report.validation_plots import pulls, recovered

__all__ = ["pulls", "recovered"]
