"""One interface to every decoder."""

import warnings
from collections.abc import Callable

import numpy as np
import stim

from demfit.decoding.gamma import check_gamma, correlated_model
from demfit.decoding.graph import MatchingGraph
from demfit.decoding.matching import BatchMatcher
from demfit.inference.counting import detector_chunks
from demfit.model.template import Template, TemplateLike
from demfit.shots import streams
from demfit.shots.streams import Shots
from demfit.support.arrays import Bools, Packed, pack, unpack
from demfit.support.errors import DemfitWarning, InputError, check_choice
from demfit.support.kernels import thread_count
from demfit.support.progress import progress

DECODERS = ("matching", "correlated", "paper", "best")
TAKE_GAMMA = ("correlated", "paper")
_PAPER_GAMMA = 0.09  # Remm et al., appendix "Correlated MWPM Decoding".


def resolve_gamma(name: str, gamma: float | None) -> float | None:
    """The gamma that a decoder will use, if any."""
    check_choice("decoder", name, DECODERS)
    if gamma is None:
        return _PAPER_GAMMA if name == "paper" else None
    check_gamma(gamma)
    if name not in TAKE_GAMMA:
        raise InputError(f"The {name!r} decoder has no gamma. Drop it, or use the 'correlated' decoder.")
    return gamma


class Decoder:
    """Predicts observable flips from detection events, with one error model.

    Args:
        model: A stim error model or noisy circuit, or the path of one.
        name: "matching", "correlated", "paper" or "best".
        gamma: The strength of the paper's correlated update, from 0 (none) to 1 (full). Without
            it, "paper" uses 0.09, and "correlated" an update of its own that does better.
        iterate: For "paper": repeat the update until nothing changes, and not just once.

    >>> model = stim.DetectorErrorModel("error(0.1) D0 L0 \\n error(0.1) D0 D1 \\n error(0.1) D1")
    >>> Decoder(model).decode([[1, 0], [1, 1]]).tolist()
    [[True], [False]]
    """

    def __init__(
        self, model: TemplateLike, name: str = "correlated", *, gamma: float | None = None, iterate: bool = False
    ) -> None:
        self.name, self.gamma = name, resolve_gamma(name, gamma)
        if iterate and name != "paper":
            raise InputError(f"Only the 'paper' decoder can iterate, and this is {name!r}.")
        self._template = Template.load(model)
        errors = self._template.table.mechanisms
        self._untouched = pack(~np.isin(np.arange(self._template.num_detectors), errors.detectors[errors.p > 0])[None])
        self._predict: Callable[[Packed], Packed]
        if name == "best":
            from demfit.decoding.best import BestDecoder

            self._predict, self._batch = BestDecoder(self._template), 256 * thread_count()
        elif name == "paper":
            from demfit.decoding.paper import PaperDecoder

            self._predict = paper = PaperDecoder(MatchingGraph.of(self._template, name), self.gamma or 0.0, iterate)
            self._batch = paper.batch
        else:
            graph = MatchingGraph.of(self._template, name)
            correlated = name == "correlated"
            self._predict = BatchMatcher(correlated_model(graph, self.gamma if correlated else 1.0), correlated)
            self._batch = 1 << 14

    def decode(self, shots: Shots, *, bit_packed: bool = False, keep: Shots | None = None) -> Bools:
        """Takes shots in any form that `fit` does, and returns bools of shape (shots, observables)."""
        template = self._template
        stream = detector_chunks(template, shots, bit_packed, keep)
        predictions = []
        with progress("Decoding shots") as advance:
            for packed in streams.rechunk(stream, self._batch):
                if self._untouched.any() and (stray := np.bitwise_or.reduce(packed & self._untouched)).any():
                    detector = unpack(stray[None], template.num_detectors).argmax()
                    message = f"{template.source}: no error flips detector D{detector}, so its events are ignored."
                    warnings.warn(message, DemfitWarning, stacklevel=2)
                    packed = packed & ~self._untouched
                try:
                    predictions.append(self._predict(np.ascontiguousarray(packed)))
                except ValueError as error:
                    if isinstance(error, InputError) or "perfect matching" not in str(error):
                        raise
                    raise InputError(
                        f"{streams.describe(shots)}: no errors of {template.source} can cause the events of some "
                        "shot. Check that the model and the shots are from the same circuit."
                    ) from None
                advance(len(packed))
        return streams.read_all(predictions, template.num_observables)


def gamma_model(model: TemplateLike, gamma: float | None = None) -> stim.DetectorErrorModel:
    """The model with which PyMatching's correlated mode is the `correlated` decoder at this gamma.

    Its probabilities are weights for that purpose, and no longer describe the noise.
    """
    return correlated_model(MatchingGraph.of(Template.load(model), "correlated"), resolve_gamma("correlated", gamma))
