"""Learn a quantum error correction experiment's error model from its syndrome data.

The names here and in `demfit.plots` are the public interface; docs/api.md lists them. Other modules,
and names with a leading underscore, may change. Each name is imported on first use, which keeps
`import demfit` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from demfit import plots as plots
    from demfit.decoding.decoder import Decoder as Decoder
    from demfit.decoding.decoder import gamma_model as gamma_model
    from demfit.diagnostics.catalogue import Catalogue as Catalogue
    from demfit.diagnostics.catalogue import classify as classify
    from demfit.diagnostics.diagnosis import Diagnosis as Diagnosis
    from demfit.diagnostics.diagnosis import diagnose as diagnose
    from demfit.diagnostics.findings import Finding as Finding
    from demfit.evaluation.comparison import Comparison as Comparison
    from demfit.evaluation.comparison import compare as compare
    from demfit.evaluation.scores import Interval as Interval
    from demfit.evaluation.scores import PairedScore as PairedScore
    from demfit.evaluation.scores import error_per_cycle as error_per_cycle
    from demfit.evaluation.scores import fidelity as fidelity
    from demfit.evaluation.scores import paired_score as paired_score
    from demfit.evaluation.studies import matching_graphs as matching_graphs
    from demfit.evaluation.studies import sweep_gamma as sweep_gamma
    from demfit.inference.counts import Counts as Counts
    from demfit.inference.estimate import Estimate as Estimate
    from demfit.inference.fitting import exact_moments as exact_moments
    from demfit.inference.fitting import fit as fit
    from demfit.inference.fitting import fit_exact as fit_exact
    from demfit.shots.files import ShotFile as ShotFile
    from demfit.shots.streams import Measurements as Measurements
    from demfit.shots.streams import read_shots as read_shots
    from demfit.simulation.batches import Sample as Sample
    from demfit.simulation.random_channels import random_channels as random_channels
    from demfit.simulation.simulation import Simulation as Simulation
    from demfit.support.errors import DemfitWarning as DemfitWarning
    from demfit.support.errors import InputError as InputError
    from demfit.support.progress import show_progress as show_progress
    from demfit.support.versions import versions as versions
    from demfit.support.writing import staged_folder as staged_folder
    from demfit.support.writing import write_csv as write_csv
    from demfit.sweeps.plugins import sinter_decoders as sinter_decoders

_EXPORTS = {
    "decoding.decoder": ("Decoder", "gamma_model"),
    "evaluation.scores": ("Interval", "PairedScore", "error_per_cycle", "fidelity", "paired_score"),
    "evaluation.studies": ("matching_graphs", "sweep_gamma"),
    "diagnostics.catalogue": ("Catalogue", "classify"),
    "diagnostics.diagnosis": ("Diagnosis", "diagnose"),
    "diagnostics.findings": ("Finding",),
    "evaluation.comparison": ("Comparison", "compare"),
    "inference.counts": ("Counts",),
    "inference.estimate": ("Estimate",),
    "inference.fitting": ("exact_moments", "fit", "fit_exact"),
    "shots.files": ("ShotFile",),
    "shots.streams": ("Measurements", "read_shots"),
    "simulation.batches": ("Sample",),
    "simulation.random_channels": ("random_channels",),
    "simulation.simulation": ("Simulation",),
    "support.errors": ("DemfitWarning", "InputError"),
    "support.progress": ("show_progress",),
    "support.versions": ("versions",),
    "support.writing": ("staged_folder", "write_csv"),
    "sweeps.plugins": ("sinter_decoders",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}


def __dir__() -> list[str]:
    return [*_MODULE_OF, "__version__"]


if not TYPE_CHECKING:
    __all__ = sorted(_MODULE_OF)

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return import_module("demfit.plots")
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'demfit' has no attribute {name!r}")
        return getattr(import_module(f"demfit.{_MODULE_OF[name]}"), name)
