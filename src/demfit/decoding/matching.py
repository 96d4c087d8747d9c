"""Plain and correlated matching, by PyMatching."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.decoding.gamma import FALLBACK_GAMMA, rewritten
from demfit.decoding.graph import LARGEST_P, SMALLEST_P, MatchingGraph
from demfit.decoding.one_way import one_way
from demfit.decoding.trials import winner
from demfit.dem import text
from demfit.dem.given_split import GivenSplit
from demfit.support.arrays import Packed


class BatchMatcher:
    """Matches all shots on the graph of one `model`."""

    batch = 1 << 14  # Enough that the cost of a call vanishes.

    def __init__(self, model: stim.DetectorErrorModel, *, correlations: bool) -> None:
        import pymatching

        self.model = model
        self.method = "correlated matching" if correlations else "matching"
        self.correlations = correlations
        self._matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=correlations)

    def predict(self, events: Packed) -> Packed:
        flips = self._matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=self.correlations
        )
        return np.asarray(flips)


def _as_given(template: Template, given: GivenSplit) -> stim.DetectorErrorModel:
    """The model line by line as it came, which is what PyMatching would be given without demfit."""
    lines, p = given.lines_of(template.table.mechanisms)
    targets = text.product_targets(given.edges, given.detected(given.parts[lines[p > 0]]))
    p = np.clip(p[p > 0], SMALLEST_P, LARGEST_P)
    return stim.DetectorErrorModel(text.model_text(p, targets, template.coordinates, template.num_observables))


def _models_to_try(template: Template, gamma: float | None, decoder: str) -> Iterator[stim.DetectorErrorModel]:
    """The first is kept unless another does clearly better."""
    graphs = MatchingGraph.all_of(template, decoder)
    if template.splitter.by_type and gamma is None:
        one_way_graph = one_way(graphs[0])
        yield rewritten(graphs[0], FALLBACK_GAMMA) if one_way_graph is None else rewritten(one_way_graph, gamma=1.0)
        return
    if not template.splitter.by_type and template.given_split is not None and gamma in (None, 1):
        yield _as_given(template, template.given_split)
    for graph in graphs:
        if gamma is not None:
            yield rewritten(graph, gamma)
            continue
        yield rewritten(graph, gamma=1.0)
        yield rewritten(graph, FALLBACK_GAMMA)
        one_way_graph = one_way(graph)
        if one_way_graph is not None:
            yield rewritten(one_way_graph, gamma=1.0)


def plain_matcher(template: Template) -> BatchMatcher:
    """One matching, in which each edge has its probability P(e), on the better split of a folded model."""
    matchers = [BatchMatcher(model, correlations=False) for model in _models_to_try(template, 1.0, "matching")]
    return matchers[winner(template, matchers)]


def correlated_matcher(template: Template, gamma: float | None) -> BatchMatcher:
    """Two matchings, of which the first updates the edges for the second, with the best split and update."""
    matchers = [BatchMatcher(model, correlations=True) for model in _models_to_try(template, gamma, "correlated")]
    return matchers[winner(template, matchers)]
