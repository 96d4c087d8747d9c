"""`demfit train`."""

import os
from functools import partial
from pathlib import Path

import stim

from demfit.circuits.template import Template
from demfit.noise.reading import NoiseFiles
from demfit.shots.experiment import files_of
from demfit.shots.folders import ExperimentsLike, find_experiments
from demfit.simulation.device import load_device
from demfit.support.archives import has_array
from demfit.support.errors import InputError
from demfit.support.reading import PathLike
from demfit.support.staging import check_apart, check_output, is_standard_output
from demfit.training.files import TRAINED_ARRAY
from demfit.training.train import train_on
from demfit.training.trained import Trained


def _with_noise(noise: NoiseFiles, template: Template) -> stim.Circuit:
    if template.circuit is None:
        raise InputError(f"{template.source}: a noise file needs a circuit to act on, and this is an error model.")
    return load_device(template.circuit.without_noise(), noise=noise.names, warn=False).circuit


def train(
    experiments: ExperimentsLike, *, decoder: str = "best", noise: PathLike | None = None, out: PathLike | None = None
) -> Trained:
    """Trains a decoder to predict the logical outcomes of memory experiments, by minimizing the cross-entropy.

    Args:
        experiments: A folder as `demfit sample` or Google writes it, a folder of such folders, an
            `Experiment`, or a list of these. Each needs its true flips, and has one observable.
        decoder: "best" or "correlated".
        noise: A noise file to start from, such as a calibration's `device.toml`. By default the start is the
            fit to the detection events.
        out: A file for the result. Until it is written, a file beside it with the ending `.partial` keeps
            the progress, and the same call resumes from there.

    Returns:
        The trained decoder, which says whether training helped.
    """
    found = find_experiments(experiments)
    device = None if noise is None else partial(_with_noise, NoiseFiles(noise))
    checkpoint = None if out is None or is_standard_output(out) else Path(f"{os.fspath(out)}.partial")
    if out is not None:
        check_apart([Path(out), checkpoint], [*files_of(*found), None if noise is None else Path(noise)])
        check_output(out, partial(has_array, TRAINED_ARRAY))
    trained = train_on(found, decoder=decoder, device=device, checkpoint=checkpoint)
    if out is not None:
        trained.save(out)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    return trained
