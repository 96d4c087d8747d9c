# The public names. `lazy_loader` reads this file at run time, and type checkers read it too.

from . import plots as plots
from .calibration.calibration import Calibration as Calibration
from .decoding.decoder import Decoder as Decoder
from .decoding.decoder import gamma_model as gamma_model
from .decoding.predictions import Predictions as Predictions
from .diagnostics.catalogue import Catalogue as Catalogue
from .diagnostics.catalogue import classify as classify
from .diagnostics.diagnosis import Diagnosis as Diagnosis
from .diagnostics.diagnosis import diagnose as diagnose
from .diagnostics.findings import Finding as Finding
from .evaluation.comparison import Comparison as Comparison
from .evaluation.comparison import compare as compare
from .evaluation.scorecard import Scorecard as Scorecard
from .evaluation.scores import Interval as Interval
from .evaluation.scores import PairedScore as PairedScore
from .evaluation.scores import error_per_cycle as error_per_cycle
from .evaluation.scores import fidelity as fidelity
from .evaluation.scores import paired_score as paired_score
from .evaluation.studies import matching_graphs as matching_graphs
from .evaluation.studies import sweep_gamma as sweep_gamma
from .inference.counts import Counts as Counts
from .inference.estimate import Estimate as Estimate
from .inference.fitting import exact_moments as exact_moments
from .inference.fitting import fit as fit
from .inference.fitting import fit_exact as fit_exact
from .jobs.calibrate import calibrate as calibrate
from .jobs.score import score as score
from .jobs.train import train as train
from .shots.files import ShotFile as ShotFile
from .shots.folders import Experiment as Experiment
from .shots.streams import Measurements as Measurements
from .shots.streams import read_shots as read_shots
from .simulation.batches import Sample as Sample
from .simulation.random_channels import random_channels as random_channels
from .simulation.simulation import Simulation as Simulation
from .support.errors import DemfitWarning as DemfitWarning
from .support.errors import InputError as InputError
from .support.progress import show_progress as show_progress
from .support.versions import versions as versions
from .support.writing import staged_folder as staged_folder
from .support.writing import write_csv as write_csv
from .sweeps.plugins import sinter_decoders as sinter_decoders
from .training.trained import Trained as Trained

__version__: str
