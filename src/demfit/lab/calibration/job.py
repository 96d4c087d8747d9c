"""`demfit calibrate`, and `demfit validate --calibrate`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import stim

from demfit.diagnostics.findings import finding_lines
from demfit.jobs.results import FORMAT_VERSION, Outcome, ResultFolder, provenance, simulation_files
from demfit.lab.calibration.calibration import Calibrated, calibrate_device
from demfit.lab.calibration.changes import read_earlier
from demfit.lab.calibration.plotted import plotted_tables
from demfit.lab.calibration.result import Calibration, headline, rows_of
from demfit.lab.calibration.validation import Recovery, Total, recovery_of, simulated_experiment
from demfit.noise.reading import noise_text
from demfit.shots.experiment import Experiment, files_of
from demfit.shots.folders import ExperimentsLike, find_experiments
from demfit.simulation.device import SimulatedDevice
from demfit.simulation.sources import SimulatedShots
from demfit.support.errors import InputError, Note
from demfit.support.reading import PathLike
from demfit.support.writing import write_csv, write_json

_FILES = ("device.toml", "parameters.csv", "plots.json")
_COMMENT = "A device calibrated by demfit. parameters.csv has the error bars."
_SHOWN_CLASSES = ("T'", "B")  # Leakage biases these most in the formula.


def _save(
    calibrated: Calibrated, summary: dict[str, Any], folder: ResultFolder, recovery: Recovery | None = None
) -> list[str]:
    """Writes the result folder, all or nothing. Returns the lines to print."""
    result = calibrated.result
    verdict = summary.get("verdict", []) + headline(result)
    summary = summary | {
        "verdict": verdict,
        "error_per_round": result.error_per_round and asdict(result.error_per_round),
        "chi_squared": calibrated.fit.misfit,
        "reject": calibrated.reject,
        "findings": [asdict(finding) for finding in result.findings],
        "notes": result.notes,
        "converged": result.converged,
        "repairs": rows_of(result.components),
        "experiments": rows_of(result.experiments),
        "combinations": rows_of(result.combinations),
    }
    if result.changes:
        summary["changes"] = rows_of(result.changes)
    parameters = dict(result.parameters)
    if recovery is not None:
        parameters["true"] = [recovery.truth.get(name, "") for name in parameters["name"]]
    parameters["upper_limit"] = parameters.pop("upper_limit")  # The columns of version 1 keep their places.

    plotted = plotted_tables(calibrated, recovery) if folder.report else {}

    def page() -> str:
        from demfit.lab.calibration.page import calibration_page

        return calibration_page(folder.run_name(), calibrated, summary, plotted)

    with folder.writing(summary) as stage:
        (stage / "device.toml").write_text(noise_text(result.noise, _COMMENT), encoding="utf-8")
        write_csv(stage / "parameters.csv", parameters)
        if plotted:
            write_json(stage / "plots.json", {"format_version": FORMAT_VERSION, "tables": plotted})
        folder.add_page(stage, page)
    lines = [*verdict, *(finding_lines(result.findings) if result.findings else [])]
    lines += [f"{note.severity.value}: {note}" for note in result.notes if isinstance(note, Note)]
    return [*lines, folder.wrote]


def run_calibrate(
    experiments: list[Experiment],
    out: PathLike | None,
    *,
    reject: str | None,
    seed: int,
    report: bool,
    against: PathLike | stim.Circuit | None,
) -> tuple[Calibration, list[str]]:
    """(The calibration, the lines to print)."""
    folder = None if out is None else ResultFolder(Path(out), "calibrate", _FILES, report=report)
    earlier = None if against is None else read_earlier(against)
    settings = {"experiments": [experiment.name for experiment in experiments], "reject": reject, "seed": seed}
    if earlier:
        settings["against"] = earlier.source
    calibrated = calibrate_device(experiments, reject=reject, seed=seed, earlier=earlier)
    if folder is None:
        return calibrated.result, []
    inputs = [*files_of(*experiments), *(earlier.files if earlier else [])]
    return calibrated.result, _save(calibrated, provenance("calibrate", settings, inputs), folder)


def calibrate(
    experiments: ExperimentsLike,
    *,
    out: PathLike | None = None,
    reject: str | None = None,
    seed: int = 0,
    against: PathLike | stim.Circuit | None = None,
) -> Calibration:
    """Fits one noise model, with leakage, to experiments on a device. Logical outcomes only check its prediction.

    Args:
        experiments: A folder as `demfit sample` or Google writes it, a folder of such folders, an
            `Experiment`, or a list of these. They may have any rounds and bases, and be of several patches of one chip.
        out: A folder for `device.toml`, `parameters.csv`, `summary.json` and `report.html`.
        reject: Whose leakage flags the runs were rejected on: "none", "auxiliary", "data" or "both".
            By default a folder's `sample.json` says, or else the shots do.
        seed: Fixes the simulations of the calibrated device.
        against: The folder of an earlier calibration, or a circuit with noise, for the result's `changes`.

    Returns:
        The device's noise model with error bars, and what mending each of its parts would gain.
    """
    return run_calibrate(find_experiments(experiments), out, reject=reject, seed=seed, report=True, against=against)[0]


def _ratios(totals: dict[str, Total]) -> str:
    return ", ".join(f"{name} {total.recovered / total.true - 1:+.1%}" for name, total in totals.items() if total.true)


def _verdict(recovery: Recovery, shots: int) -> Iterator[str]:
    claim = f"the {len(recovery.names)} true gate errors, leak rates and seepages within its error bars"
    if recovery.passed:
        yield f"PASS: the calibration recovers {claim}, from {shots:,} shots."
    else:
        yield f"FAIL: the calibration does not recover {claim}, from {shots:,} shots."
    if len(recovery.pulls):
        yield f"Pulls: mean {recovery.pulls.mean():+.2f}, spread {recovery.pulls.std():.2f} (ideal: 0 and 1)."
    if _ratios(recovery.means):
        yield f"Mean rates against the truth: {_ratios(recovery.means)}."
    shown = {name: total for name, total in recovery.classes.items() if name in _SHOWN_CLASSES or not total.passed}
    if shown:
        yield f"Classes against the truth: {_ratios(shown)}."


def run_validate_calibration(device: SimulatedDevice, shots: int, out: Path, *, report: bool) -> Outcome:
    """Simulates shots, calibrates from them and the circuit without noise, and compares with the truth."""
    if device.template.guessed:
        raise InputError("The noise settings leave no Pauli error to recover. Raise a rate, such as p2.")
    folder = ResultFolder(out, "validate", _FILES, report=report)
    with simulated_experiment(device.circuit, SimulatedShots(device, shots, [device.seed])) as experiment:
        calibrated = calibrate_device([experiment], reject=None, seed=device.seed)
    recovery = recovery_of(calibrated, device)
    summary = provenance("validate", device.settings | {"shots": shots, "calibrate": True}, simulation_files(device))
    summary["verdict"] = list(_verdict(recovery, shots))
    summary["validation"] = {
        "outcome": "pass" if recovery.passed else "fail",
        "passed": recovery.passed,
        "pulls": len(recovery.pulls),
        "pull_mean": recovery.pulls.mean() if len(recovery.pulls) else None,
        "pull_spread": recovery.pulls.std() if len(recovery.pulls) else None,
        "means": {name: asdict(total) for name, total in recovery.means.items()},
        "classes": {name: asdict(total) for name, total in recovery.classes.items()},
        "kept_fraction": experiment.kept_fraction,
    }
    return Outcome(_save(calibrated, summary, folder, recovery), not recovery.passed)
