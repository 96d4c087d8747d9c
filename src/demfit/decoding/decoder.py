"""One interface to every decoder."""

from collections.abc import Callable

import numpy as np
import stim

from demfit.decoding.gamma import check_gamma, rewritten_model
from demfit.decoding.graph import MatchingGraph
from demfit.decoding.matching import BatchMatcher
from demfit.model.template import Template, TemplateLike
from demfit.shots import streams
from demfit.shots.layout import Layout
from demfit.shots.streams import Shots
from demfit.support.arrays import Bools, Packed
from demfit.support.errors import InputError, check_choice
from demfit.support.progress import progress

DEFAULT_GAMMA = {"matching": None, "correlated": 0.8, "paper": 0.09}
DECODERS = tuple(DEFAULT_GAMMA)


def resolve_gamma(name: str, gamma: float | None) -> float | None:
    """The gamma that a decoder will use: None if it has no such setting."""
    check_choice("decoder", name, DECODERS)
    if gamma is None:
        return DEFAULT_GAMMA[name]
    check_gamma(gamma)
    if DEFAULT_GAMMA[name] is None:
        raise InputError(f"The {name!r} decoder has no gamma. Drop it, or use the 'correlated' decoder.")
    return gamma


class Decoder:
    """Predicts observable flips from detection events, with one error model.

    Args:
        model: A stim error model or noisy circuit, or the path of one.
        name: "matching", "correlated" or "paper".
        gamma: The strength of the correlated update, from 0 (none) to 1 (full). By default 0.8
            for "correlated", and the paper's 0.09 for "paper".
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
        self._graph = MatchingGraph.of(self._template, name)
        self._batch = 1 << 14
        self._predict: Callable[[Packed], Packed]
        if name == "paper":
            from demfit.decoding.paper import PaperDecoder

            self._predict = paper = PaperDecoder(self._graph, self.gamma or 0.0, iterate)
            self._batch = paper.batch
        else:
            self._predict = BatchMatcher(self._graph, self.gamma)

    def decode(self, shots: Shots, *, bit_packed: bool = False, keep: Shots | None = None) -> Bools:
        """Takes shots in any form that `fit` does, and returns bools of shape (shots, observables)."""
        template = self._template
        layout = Layout(template.num_detectors, observables=template.num_observables)
        stream = streams.selected(streams.chunks(shots, layout, bit_packed=bit_packed), keep)
        predictions = []
        with progress("Decoding shots") as advance:
            for packed in streams.rechunk(stream, self._batch):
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


def gamma_model(model: TemplateLike, gamma: float) -> stim.DetectorErrorModel:
    """The model with which PyMatching's correlated mode is the `correlated` decoder at this gamma."""
    check_gamma(gamma)
    return rewritten_model(MatchingGraph.of(Template.load(model), "correlated"), gamma)
