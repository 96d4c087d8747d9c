"""A result in a notebook: its verdict, and its main plot."""

from functools import partial, singledispatch

import matplotlib
import numpy as np
from markupsafe import Markup

from demfit.calibration.result import Calibration
from demfit.decoding.predictions import Predictions
from demfit.diagnostics.catalogue import Catalogue
from demfit.diagnostics.diagnosis import Diagnosis
from demfit.diagnostics.findings import FindingKind
from demfit.evaluation.comparison import Comparison
from demfit.evaluation.scorecard import Scorecard, where
from demfit.evaluation.validation import Validation
from demfit.inference.estimate import Estimate
from demfit.report import (
    budget_plots,
    calibration_plots,
    device_plots,
    result_plots,
    score_plots,
    score_text,
    sweep_page,
    validation_plots,
)
from demfit.report.page import with_code
from demfit.report.pictures import Draw, picture
from demfit.report.verdicts import lines
from demfit.simulation.batches import Sample
from demfit.sweeps.result import SweepResult, points_of

# The notebook's own colours and fonts apply, so that a dark theme works too.
_VIEW = Markup('<div style="max-width: 48em"><p><b>{title}</b></p>{lines}{image}</div>')
_LINE = Markup('<p style="margin: .3em 0 .3em {indent}em">{text}</p>')
_IMAGE = Markup('<img alt="The main plot of this result" width="540" src="data:image/png;base64,{}">')

_PLOT_OF_FINDING = {
    FindingKind.DRIFT.value: "blocks",
    FindingKind.BURST.value: "blocks",
    FindingKind.LONG_TIME_CORRELATION.value: "decay",
    FindingKind.XY_IMBALANCE.value: "xy",
    FindingKind.OVERDISPERSION.value: "event_counts",
}
_PLOT_OF_TABLE = {
    "blocks": device_plots.drift,
    "decay": device_plots.decay,
    "xy": budget_plots.x_against_y,
    "event_counts": device_plots.event_counts,
    "detection": device_plots.detection,
}


@singledispatch
def _main_plot(result: object) -> Draw | None:
    return None


@_main_plot.register
def _of_sample(sample: Sample) -> Draw | None:
    return partial(result_plots.event_counts, sample)


@_main_plot.register
def _of_estimate(estimate: Estimate) -> Draw | None:
    return partial(result_plots.probabilities, estimate)


@_main_plot.register
def _of_comparison(comparison: Comparison) -> Draw | None:
    return partial(validation_plots.recovered, comparison)


@_main_plot.register
def _of_validation(validation: Validation) -> Draw | None:
    return partial(validation_plots.recovered, validation.comparison)


@_main_plot.register
def _of_diagnosis(diagnosis: Diagnosis) -> Draw | None:
    """The plot that shows the largest cause. Without one, each detector's rate."""
    wanted = [_PLOT_OF_FINDING.get(finding.kind, "") for finding in diagnosis.findings[:1]]
    tables = [name for name in (*wanted, "detection", "event_counts") if name in diagnosis.tables]
    return partial(_PLOT_OF_TABLE[tables[0]], diagnosis) if tables else None


@_main_plot.register
def _of_catalogue(catalogue: Catalogue) -> Draw | None:
    return partial(result_plots.class_counts, catalogue)


@_main_plot.register
def _of_calibration(calibration: Calibration) -> Draw | None:
    """The repairs, if their gains are known."""
    has_gains = np.isfinite(calibration.components["share"]).any()
    return partial(calibration_plots.repairs if has_gains else calibration_plots.largest, calibration.components)


@_main_plot.register
def _of_predictions(predictions: Predictions) -> Draw | None:
    return partial(result_plots.doubts, predictions)


@_main_plot.register
def _of_scorecard(card: Scorecard) -> Draw | None:
    rows = where(card.decoders, half=score_text.main_half(card))
    return partial(score_plots.error_rates, rows, score_plots.styles([row["decoder"] for row in rows]))


@_main_plot.register
def _of_sweep(sweep: SweepResult) -> Draw | None:
    """The first plot of its page."""
    sections = sweep_page.sections(points_of(sweep)) if points_of(sweep) else []
    return next((panel.draw for section in sections for panel in section.panels), None)


def view(result: object) -> Markup:
    """HTML in which all text is escaped, and nothing is loaded from elsewhere."""
    draw = _main_plot(result)
    with matplotlib.rc_context(matplotlib.rcParamsDefault):
        image = "" if draw is None else _IMAGE.format(picture(draw))
    said = [
        _LINE.format(indent=1.5 * line.startswith(" "), text=with_code(line))
        for line in lines(result) or [repr(result)]
    ]
    return _VIEW.format(title=type(result).__name__, lines=Markup().join(said), image=image)
