"""`demfit train`."""

import os
from functools import partial
from pathlib import Path

import stim

from demfit.circuits.template import Template
from demfit.lab.training.files import TRAINED_ARRAY
from demfit.lab.training.simulated import Simulator
from demfit.lab.training.train import train_on
from demfit.lab.training.trained import Trained
from demfit.noise.reading import NoiseFiles
from demfit.shots.experiment import files_of
from demfit.shots.folders import ExperimentsLike, find_experiments
from demfit.simulation.device import load_device
from demfit.support.archives import has_array
from demfit.support.errors import InputError, option
from demfit.support.reading import PathLike
from demfit.support.writing import check_apart, check_output, is_standard_output

_FEWEST_SIMULATED = 1000


def _with_noise(noise: NoiseFiles, template: Template) -> stim.Circuit:
    if template.circuit is None:
        raise InputError(f"{template.source}: a noise file needs a circuit to act on, and this is an error model.")
    return load_device(template.circuit.without_noise(), noise=noise.names, warn=False).circuit


def train(
    experiments: ExperimentsLike,
    *,
    decoder: str = "best",
    noise: PathLike | None = None,
    out: PathLike | None = None,
    simulated_shots: int | None = None,
) -> Trained:
    """Trains a decoder to predict the logical outcomes of memory experiments, by minimizing the cross-entropy.

    Args:
        experiments: A folder as `demfit sample` or Google writes it, a folder of such folders, an
            `Experiment`, or a list of these. Each has one observable. Its true flips are used if it has them.
        decoder: "best" or "correlated".
        noise: A noise file to start from, such as a calibration's `device.toml`. By default the start is the
            fit to the detection events. It is also the device for any simulated shots.
        out: A file for the result. Until it is written, a file beside it with the ending `.partial` keeps
            the progress, and the same call resumes from there.
        simulated_shots: How many shots of a calibrated device each patch learns from first. By default a patch with
            fewer than 10,000 outcomes gets eight for each real shot, and at most 400,000. With 0 none does.

    Returns:
        The trained decoder, which says whether training helped.
    """
    if simulated_shots is not None and simulated_shots != 0 and simulated_shots < _FEWEST_SIMULATED:
        raise InputError(
            f"{option('simulated_shots')} must be 0 or at least {_FEWEST_SIMULATED}, but is {simulated_shots}."
        )
    found = find_experiments(experiments)
    noise_files = None if noise is None else NoiseFiles(noise)
    simulator = Simulator(noise_files, simulated_shots)
    device = None if noise_files is None else partial(_with_noise, noise_files)
    checkpoint = None if out is None or is_standard_output(out) else Path(f"{os.fspath(out)}.partial")
    if out is not None:
        check_apart([Path(out), checkpoint], [*files_of(*found), None if noise is None else Path(noise)])
        check_output(out, partial(has_array, TRAINED_ARRAY))
    trained = train_on(found, decoder=decoder, device=device, simulator=simulator, checkpoint=checkpoint)
    if out is not None:
        trained.save(out)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    return trained
