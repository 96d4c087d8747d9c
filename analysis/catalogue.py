"""Every figure of the reproduction: its names, its data and its caption."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from analysis import circuit_figures, decoding_figures, device_figures, formula_figures, leakage_figures
from analysis.canvas import Drawn
from analysis.tables import Data

_SAME_WORDS = {"figure": "fig", "table": "tab", "appendix": "app"}
_ROMAN = {"tab2": "tabii", "tab3": "tabiii"}


def _plain(name: str) -> str:
    """A name without its punctuation and case. A bare number is that of a figure.

    >>> {_plain(name) for name in ("9b", "Fig. 9 (b)", "figure9b", "fig:9 b")}
    {'fig9b'}
    """
    text = re.sub(r"[^a-z0-9]", "", name.lower())
    for long, short in _SAME_WORDS.items():
        text = text.replace(long, short)
    return f"fig{text}" if text[:1].isdigit() else _ROMAN.get(text, text)


_HELD_OUT = "Scored on shots that the fit has not seen, where the paper scores those that it fits."
_DIFFERS = {
    "fig:1 a": "A plain drawing of the same layout. The sketches b to e are not drawn.",
    "fig:1 f": "Our choice of one example for each class.",
    "fig:2": "Another shot.",
    "fig:3 a": "One panel for each separation, on a shared symmetric logarithmic scale.",
    "fig:3 b": "The same bars and spreads. The uniform model is sampled by stim, not by PECOS.",
    "fig:3 c": "A plain drawing of the same windows.",
    "fig:4 a": "Standard errors are added.",
    "fig:4 b": "The ring is placed by a test, not by hand.",
    "fig:5 a": "The same axes and spread over the qubits. The fit's interval is added.",
    "fig:5 b": "The same four curves, with standard errors.",
    "fig:5 c": "On a simulated device, the misclassification errors are our choice.",
    "fig:syndrome-all-examples": "It shows the flipped detectors, and not the errors' way through the gates.",
    "fig:syndrome-element-vs-cycle": "The two states of a basis are averaged.",
    "fig:fidelity": f"{_HELD_OUT} The bars are 95% intervals, and are not enlarged tenfold.",
    "fig:both_matrix a": f"{_HELD_OUT} The shots of fewer than 16 cycles follow from the share kept per cycle.",
    "fig:both_matrix b": f"{_HELD_OUT} Seven numbers of cycles, and no C class, as the noise has none.",
    "fig:hetero_matrix": f"{_HELD_OUT} Our own draw of the rates, and no C class.",
    "fig:method-numerical-verif": "Our own random channels.",
    "fig:operations": "Hadamard gates stand for the pulses and virtual rotations. The order of the gates is inferred.",
    "tab:correlation-expectations": "One more digit.",
    "tab:inferred-probs": "One more digit.",
    "sec:sup-time-drift-example": "The paper has the equation alone.",
}


@dataclass(frozen=True)
class Entry:
    """A figure, by its label in the paper's source and its number in the PDF. Our own studies have no number."""

    label: str
    number: str
    experiment: str
    draw: Callable[[Data], Drawn]
    shows: str

    @property
    def differs(self) -> str:
        """From the paper's figure."""
        return _DIFFERS.get(self.label, "")

    @property
    def command(self) -> str:
        return f"python -m experiments {self.number.removeprefix('Fig. ').replace(' ', '') or self.label} --out paper"

    @property
    def caption(self) -> str:
        return f"{self.shows} Against the paper: {self.differs}" if self.differs else self.shows

    @property
    def name(self) -> str:
        """That of its files."""
        return self.label.replace(":", "_").replace(" ", "_")

    def answers_to(self, name: str) -> bool:
        """A figure's name without a panel stands for all its panels, and an experiment's for all its figures."""
        whole_figure = (self.label.split(" ")[0], re.sub(r" [a-z]$", "", self.number))
        return name == self.experiment or _plain(name) in map(
            _plain, filter(None, (self.label, self.number, *whole_figure))
        )


FIGURES = (
    Entry("fig:1 a", "Fig. 1 a", "structure", circuit_figures.layout,
          "The data and auxiliary qubits of the distance-3 code, with its logical operators."),
    Entry("fig:1 f", "Fig. 1 f", "structure", circuit_figures.class_examples,
          "For each class of Pauli errors, the detectors that one of its members flips."),
    Entry("fig:2", "Fig. 2", "graphs", circuit_figures.graphs,
          "The matching graph, and the syndrome graph of one shot with the pairs that the decoder matches."),
    Entry("fig:3 a", "Fig. 3 a", "correlations", device_figures.covariances,
          "The covariance between the detectors of two auxiliary qubits, from 0 to 2 cycles apart."),
    Entry("fig:3 b", "Fig. 3 b", "correlations", device_figures.classes,
          "The summed probability of each class in one cycle, with standard errors, beside the uniform model."),
    Entry("fig:3 c", "Fig. 3 c", "structure", circuit_figures.windows,
          "The two kinds of window whose subsets make up the C class."),
    Entry("fig:4 a", "Fig. 4 a", "correlations", device_figures.against_nu,
          "A signature's probability grows with the number of two-qubit faults that cause it. The line is a fit "
          "to the uniform model."),
    Entry("fig:4 b", "Fig. 4 b", "correlations", device_figures.x_against_y,
          "X and Y errors at the same place are equally likely on the line. A ring marks a place over 4 sigma off it."),
    Entry("fig:5 a", "Fig. 5 a", "correlations", device_figures.decay,
          "The covariance between two detectors of one auxiliary qubit. No Pauli error spans more than two cycles, "
          "so the fitted tail has another cause."),
    Entry("fig:5 b", "Fig. 5 b", "misclassification", device_figures.t_prime_by_cycle,
          "The probability of T', the signature of a misread auxiliary qubit. Leakage distorts it, by an amount "
          "that depends on rejection and on the C class."),
    Entry("fig:5 c", "Fig. 5 c", "misclassification", device_figures.t_prime_by_qubit,
          "T' of each auxiliary qubit against its misclassification error. They are equal on the line."),
    Entry("fig:syndrome-all-examples", "Fig. 6", "structure", circuit_figures.all_examples,
          "The detectors that an X or a Z error flips, at each place in one parity map."),
    Entry("fig:syndrome-element-vs-cycle", "Fig. 7", "correlations", device_figures.detection,
          "How often each stabilizer's detector fires, cycle by cycle."),
    Entry("fig:fidelity", "Fig. 8", "gamma_device", decoding_figures.fidelity,
          "The logical fidelity of the paper's decoder at gamma 0 and 0.09, on shots that its model has not seen."),
    Entry("fig:both_matrix a", "Fig. 9 a", "gamma_device", decoding_figures.gamma_device,
          "The relative improvement in fidelity over plain matching on the device, by gamma and cycles."),
    Entry("fig:both_matrix b", "Fig. 9 b", "gamma_depolarizing", decoding_figures.gamma_depolarizing,
          "The relative improvement in fidelity over plain matching under depolarizing noise of p = 0.001."),
    Entry("fig:hetero_matrix", "Fig. 10", "gamma_heterogeneous", decoding_figures.gamma_heterogeneous,
          "The relative improvement over 16 cycles, by gamma and by Delta, the spread of the gates' error rates."),
    Entry("fig:method-numerical-verif", "Fig. 12", "formula", formula_figures.channels,
          "The formula's values against the true probabilities of random error channels."),
    Entry("fig:operations", "Fig. 13", "structure", circuit_figures.operations,
          "The gates and readouts of the pipelined circuit."),
    Entry("tab:correlation-expectations", "Table II", "formula", formula_figures.three_node_moments,
          "The exact correlations of three detectors under three errors, one of weight 3."),
    Entry("tab:inferred-probs", "Table III", "formula", formula_figures.three_node_pairwise,
          "What a formula for pairs alone infers from those correlations. Some values are negative."),
    Entry("sec:sup-time-drift-example", "Appendix I", "formula", formula_figures.drift,
          "Two independent errors whose rates change together look like an error that flips both detectors."),
    Entry("study:readings", "", "readings", decoding_figures.readings,
          "Gamma by the paper's rule over 2, 4, 8 and 16 cycles, and that with the fewest errors, for each device, "
          "size of the fit, and reading of the decoder: its negative estimates, its several updates, and its errors."),
    Entry("study:small-gamma", "", "small_gamma", decoding_figures.small_gamma,
          "The change in logical errors with gamma, on other devices and on their simulations less one suspect each."),
    Entry("study:large-gamma", "", "large_gamma", decoding_figures.large_gamma,
          "Whether gamma 1 loses through the sampling noise of the fit, or through the update itself."),
    Entry("study:distance", "", "distance", decoding_figures.distance,
          "The change in logical errors from correlated matching, at distances 3, 5 and 7."),
    Entry("study:accuracy", "", "accuracy", formula_figures.accuracy,
          "The RMS error of the probabilities against the number of shots, by method."),
    Entry("study:leakage-classes", "", "leakage", leakage_figures.classes,
          "The totals of T' and B over their true values, by the formula, with the C class, and by a calibration."),
    Entry("study:leakage-parameters", "", "leakage", leakage_figures.recovered,
          "The gate errors, leak rates and seepages of a calibration, against those that made the shots."),
    Entry("study:flags", "", "flags", leakage_figures.kept_runs,
          "The logical error per round against the share of runs kept, with and without the leakage flags."),
)  # fmt: skip

NOT_DRAWN = {
    "fig11": "a micrograph of the chip",
    "figdevice": "a micrograph of the chip",
    "tabi": "the qubits' parameters",
}


def asked_for(name: str) -> list[Entry]:
    """The figures that a name stands for. Raises ValueError if there are none."""
    entries = [entry for entry in FIGURES if entry.answers_to(name)]
    if not entries:
        what = NOT_DRAWN.get(_plain(name).replace("tab1", "tabi"))
        raise ValueError(f"{name!r} is {what}, which no simulation gives." if what else f"unknown name {name!r}.")
    return entries


def listing() -> str:
    """A line for each figure."""
    lines = [f"{'In the PDF':12}{'Label':31}{'Experiment':21}Shows"]
    lines += [f"{entry.number:12}{entry.label:31}{entry.experiment:21}{entry.shows}" for entry in FIGURES]
    return "\n".join(lines)
