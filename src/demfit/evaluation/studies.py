"""Looking into the decoders: a sweep of gamma, and one shot's graphs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from demfit.circuits.template import Template, TemplateLike
from demfit.decoding.decoder import Decoder, load_for_decoding
from demfit.decoding.graph import MatchingGraph
from demfit.evaluation.scores import PairedScore, paired_score
from demfit.support.errors import InputError
from demfit.support.progress import progress


def sweep_gamma(
    model: TemplateLike, shots: ArrayLike, actual: ArrayLike, gammas: Iterable[float], *, decoder: str = "correlated"
) -> dict[float, PairedScore]:
    """Scores each gamma against no update at all, on shots that the model should not have seen.

    `shots` has shape (shots, detectors), and `actual` (shots, observables).
    """
    template, events, values = Template.load(model), np.asarray(shots), list(gammas)
    plain = Decoder(template, "matching") if decoder == "correlated" else Decoder(template, decoder, gamma=0)
    baseline, scores = plain.decode(events), {}
    with progress("Sweeping gamma", len(values)) as advance:
        for gamma in values:
            predicted = Decoder(template, decoder, gamma=gamma).decode(events) if gamma else baseline
            scores[gamma] = paired_score(predicted, baseline, actual)
            advance(1)
    return scores


def matching_graphs(model: TemplateLike, shot: ArrayLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two graphs of Remm et al., fig:2, as tables. A negative node is a boundary.

    The matching graph has the columns `first`, `second` and `p`. The syndrome graph of the shot,
    of shape (detectors,), has `first`, `second`, the path-sum `weight`, and `matched`.
    Errors above 1/2 are taken to have happened: they change the shot, and appear with 1 - p.
    """
    from demfit.decoding.paper import PaperDecoder

    folded = load_for_decoding(model)
    template = folded.template
    events = np.asarray(shot, bool)
    if events.shape != (template.num_detectors,):
        raise InputError(f"Expected one shot of shape ({template.num_detectors},), but got {events.shape}.")
    events = events ^ folded.events
    edges: list[tuple[Any, ...]] = []
    pairs: list[tuple[Any, ...]] = []
    for part in PaperDecoder(MatchingGraph.of(template, "paper"), 0.0, False).parts:
        weights = part.weights
        names = np.r_[part.detectors, -1 - np.arange(weights.shape[1] - len(part.detectors))].tolist()
        edges += [(names[a], names[b], p) for a, b, p in zip(*part.ends, part.p.tolist())]
        matched = set(map(frozenset, zip(*part.pair_up(events[None])[1:3])))
        fired = np.flatnonzero(events[part.detectors]).tolist()
        for k, a in enumerate(fired):
            for b in (*fired[k + 1 :], *range(len(part.detectors), len(names))):
                pairs.append((names[a], names[b], float(weights[a, b]), frozenset((a, b)) in matched))

    def table(rows: list[tuple[Any, ...]], *keys: str) -> dict[str, Any]:
        return {key: [row[column] for row in rows] for column, key in enumerate(("first", "second", *keys))}

    return table(edges, "p"), table(pairs, "weight", "matched")
