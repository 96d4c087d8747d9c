"""Plain and correlated matching, by PyMatching."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import stim

from demfit.circuits.template import Template
from demfit.decoding.compiled import CompiledDecoder, OnAllCores, predict
from demfit.dem import signatures as sig
from demfit.dem.signatures import Rows
from demfit.dem.splitting import GivenSplit, components
from demfit.dem.table import Mechanisms, model_text, product_targets
from demfit.support.arrays import Bools, Floats, Ints, Packed, pack, sum_by
from demfit.support.errors import InputError
from demfit.support.plugins import from_lab

# --- An error model as matching sees it: edges, and how often two edges come together.


LARGEST_P = 0.5 - 1e-9  # An edge of exactly 1/2 would have an infinite attenuation.
SMALLEST_P = 1e-290  # PyMatching's weight ln((1 - p) / p) overflows near 1e-308.


@dataclass(frozen=True)
class MatchingGraph:
    """Parallel edges are merged, and keep the observables that are likeliest in total.

    Attributes:
        edges: With `p` the probability P(e) that the edge is flipped by any error.
        parts: For each of the template's mechanisms, its edges.
        links: Shape (links, 2), the pairs of edges that some error flips together.
        joint: The probability J(e, f) of each link.
        types: Shape (detectors,), the stabilizer type of each.
    """

    template: Template
    edges: Mechanisms
    parts: Rows
    links: Rows
    joint: Floats
    types: Ints

    @property
    def deciding(self) -> Bools:
        """Whether each edge is of a stabilizer type that carries observables."""
        edge_type = self.types[self.edges.detectors[:, 0]]
        flips_observable = self.edges.observables[:, 0] >= 0
        return np.isin(edge_type, edge_type[flips_observable])

    @staticmethod
    def of(template: Template, decoder: str) -> MatchingGraph:
        """The graph of the model's own edges if its errors split into these, else of the split that it came with."""
        return MatchingGraph.all_of(template, decoder)[-1]

    @staticmethod
    def all_of(template: Template, decoder: str) -> list[MatchingGraph]:
        """A graph for each split of a folded model that is worth trying. `decoder` is the name for messages.

        A model that splits by stabilizer type has just that graph. Any other may have one from the split
        that it came with, and one from its own edges.
        """
        splitter = template.splitter
        graphs = []
        given = None if splitter.by_type else template.given_split
        if given is not None:
            parts = given.detected(given.likeliest_parts(template.table.mechanisms))
            pairs = given.edges.detectors[given.edges.detectors[:, 1] >= 0]
            types = components(template.num_detectors, pairs[:, 0], pairs[:, 1])
            graphs.append(MatchingGraph._merged(template, given.edges, parts, types))
        if splitter.complete:
            graphs.append(MatchingGraph._merged(template, splitter.edges, splitter.parts, splitter.types))
        if not graphs:
            raise _refusal(template, decoder)
        return graphs

    @staticmethod
    def _merged(template: Template, variants: Mechanisms, split: Rows, types: Ints) -> MatchingGraph:
        """`split` has each error's indices in `variants`, several of which may have the same detectors."""
        given_p = template.table.mechanisms.p
        happens = given_p > 0
        p = np.where(happens, np.clip(given_p, SMALLEST_P, LARGEST_P), 0.0)

        variant_parts = np.where(happens[:, None], split, -1)
        error, column = np.nonzero(variant_parts >= 0)
        attenuation = sum_by(variant_parts[error, column], sig.attenuation(p)[error], len(variants))

        # Merge the variants in use. The likeliest comes first, and gives the edge its observables.
        ranked = np.argsort(-attenuation, kind="stable")[: np.count_nonzero(attenuation)]
        edge, first = sig.group(variants.detector_keys[ranked])
        likeliest = variants.take(ranked[first])
        edge_p = np.minimum(sig.probability(sum_by(edge, attenuation[ranked])), LARGEST_P)
        edges = Mechanisms(likeliest.detectors, likeliest.observables, edge_p)
        edge_of_variant = np.full(len(variants) + 1, -1)  # The extra entry keeps the padding at -1.
        edge_of_variant[ranked] = edge
        parts = sig.tidy(edge_of_variant[variant_parts])

        owner, pairs = sig.pairs_within(parts)
        link, first = sig.group(sig.keys(pairs))
        joint = sig.merge_probabilities(link, p[owner])
        return MatchingGraph(template, edges, parts, pairs[first], joint, types)


def _refusal(template: Template, decoder: str) -> InputError:
    errors = template.table.mechanisms
    hyperedges = np.flatnonzero((template.splitter.parts[:, 0] < 0) & (errors.p > 0))
    example = errors.take(hyperedges[:1]).targets()[0]
    return InputError(
        f"{template.source}: the {decoder!r} decoder needs errors that split into edges of one or two detectors, but "
        f"{len(hyperedges)} hyperedges don't, such as {example}. "
        "Use the 'auto' or the 'best' decoder, which take any model."
    )


# --- The paper's interpolated weight update, as a rewriting of the error model.
#
# Once edge e is matched, Remm et al. give edge f the probability P(f)^(1-gamma) (J(e,f) / P(e))^gamma.
# PyMatching's correlated mode gives it J(e,f) / P(e). The two agree when J is replaced with
#
#     J'(e,f) = J(e,f)^gamma * (P(e) P(f))^(1-gamma),
#
# which is symmetric, and so is the probability of an error `e ^ f`. The rest of P(e) goes on e alone.


FALLBACK_GAMMA = 0.8  # Near the best on simulated surface codes.
_NEGLIGIBLE_P = 1e-10 * SMALLEST_P  # Far below any edge, and still a weight that PyMatching takes.


def rewritten(graph: MatchingGraph, gamma: float) -> stim.DetectorErrorModel:
    """The model with an error for each link and for each edge, in which every edge keeps its P(e)."""
    p = graph.edges.p
    e, f = graph.links.T
    joint = graph.joint**gamma * (p[e] * p[f]) ** (1 - gamma)

    # Attenuations add, so an edge's own is a budget that its links spend.
    budget = sig.attenuation(p)
    linked = sig.attenuation(joint)
    spent = sum_by(e, linked, len(p)) + sum_by(f, linked, len(p))
    # The links of an edge that can't afford them are scaled down.
    affordable = budget / np.maximum(spent, budget)
    linked *= np.minimum(affordable[e], affordable[f])
    alone = budget - sum_by(e, linked, len(p)) - sum_by(f, linked, len(p))

    error_p = sig.probability(np.concatenate([alone, linked]))
    parts = sig.stack(np.arange(len(p))[:, None], graph.links)
    kept = error_p > _NEGLIGIBLE_P
    targets = product_targets(graph.edges, parts[kept])
    template = graph.template
    model = model_text(error_p[kept], targets, template.coordinates, template.num_observables)
    return stim.DetectorErrorModel(model)


# --- The default of the `correlated` decoder: a better use of PyMatching's two passes than any gamma.
#
# PyMatching only ever lowers weights, so an edge keeps the probability of errors that the first pass
# has ruled out. But where one stabilizer type alone carries the observables, only the first pass of
# the other type and the second pass of this one matter, and each can get the weights that suit it.


# Chosen with simulated surface codes and the even shots of the Sycamore data.
_TRUST_MATCHED = 0.7
_TRUST_UNMATCHED = 0.3
_BOUNDARY_FACTOR = 0.85

# Tripling the other type's edge weights leaves its matching as it is, and makes the links too
# unlikely to add to the deciding edges.
_WEIGHT_FACTOR = 3


class ConditionalEdges(NamedTuple):
    """The probabilities of the second matching.

    Attributes:
        start: Shape (edges,). Only those of the deciding edges mean anything.
        matched: Shape (links between the two sides,), the edge e of the other type.
        affected: The deciding edge f of each such link.
        updated: The probability of f once e is matched.
    """

    start: Floats
    matched: Ints
    affected: Ints
    updated: Floats


def conditional_edges(graph: MatchingGraph) -> ConditionalEdges:
    """What each deciding edge starts from, and what each link makes of it.

    A deciding edge f starts from its own errors and a part of those that it shares with the other
    type. Once an edge e of the other type is matched, f gains most of J(e,f) / P(e):

        start(f)     = b(f) (P(f) - (1 - TRUST_UNMATCHED) sum_e J(e,f))
        updated(f|e) = start(f) + TRUST_MATCHED sqrt(b(f)) J(e,f) / P(e)

    where b is BOUNDARY_FACTOR for a boundary edge, and 1 for any other.
    """
    p = graph.edges.p
    deciding = graph.deciding
    first, second = graph.links.T
    crossing = deciding[first] != deciding[second]
    e = np.where(deciding[first], second, first)[crossing]
    f = np.where(deciding[first], first, second)[crossing]
    joint = graph.joint[crossing]

    is_boundary = graph.edges.detectors[:, 1] < 0
    b = np.where(is_boundary, _BOUNDARY_FACTOR, 1.0)
    shared = np.minimum(sum_by(f, joint, len(p)), p)
    start = b * (p - (1 - _TRUST_UNMATCHED) * shared)
    updated = np.minimum(start[f] + _TRUST_MATCHED * np.sqrt(b[f]) * joint / p[e], 0.5)
    return ConditionalEdges(start, e, f, updated)


def one_way(graph: MatchingGraph) -> MatchingGraph | None:
    """The graph whose full update (gamma 1) gives `conditional_edges`, or None unless most links join the two sides."""
    start, e, f, updated = conditional_edges(graph)
    if len(e) <= len(graph.links) / 2:
        return None
    p = graph.edges.p
    other_odds = np.maximum((p / (1 - p)) ** _WEIGHT_FACTOR, SMALLEST_P)
    new_p = np.where(graph.deciding, start, other_odds / (1 + other_odds))
    new_joint = updated * new_p[e]  # PyMatching divides this by P(e) again.
    return replace(graph, edges=replace(graph.edges, p=new_p), links=np.column_stack([e, f]), joint=new_joint)


# --- Choosing among decoders by a short simulation of their model.


_EVENTS = 150_000  # In a trial. Matching takes about a microsecond for each.
_SHOTS = (500, 30_000)
_ENOUGH_ERRORS = 150  # They tell two decoders apart that differ by about a tenth.
_NOISE_FACTORS = (1, 2, 4, 8, 16, 32, 64)  # Where the model's own noise gives too few errors, the next is tried.
LEAD = 2.0  # The standard errors of the paired difference by which a rival must win.
_SEED = 0

_MOST_SINGLE_ERRORS = 5000  # The likeliest are tried.
_RARE = 1e-3  # Of the likeliest error. Two others together may well explain a rarer one better.
_FAILING_SHARE = 1e-3


def mean_events(template: Template) -> float:
    """About how many detection events a shot has."""
    errors = template.table.mechanisms
    return float(errors.p @ sig.weights(errors.detectors))


def trial_shots(template: Template, noise_factor: float = 1, events: int = _EVENTS) -> tuple[Packed, Packed]:
    """(Events, flips) of the model with each attenuation multiplied. The same model gives the same shots."""
    errors = template.table.mechanisms
    p = sig.probability(noise_factor * sig.attenuation(errors.p))
    last_detector: dict[int, list[float]] = {template.num_detectors - 1: []}
    model = stim.DetectorErrorModel(model_text(p, errors.targets(), last_detector, template.num_observables))
    shots = int(np.clip(events / (noise_factor * mean_events(template) + 1), *_SHOTS))
    detectors, flips, _ = model.compile_sampler(seed=_SEED).sample(shots, bit_packed=True)
    return detectors, flips


def _mistakes(predictor: CompiledDecoder, events: Packed, flips: Packed) -> Bools:
    try:
        return np.asarray((predict(predictor, events) != flips).any(axis=1))
    except ValueError:  # It finds no explanation of some shot, as when a split has cut the graph apart.
        return np.ones(len(events), np.bool_)


def lead(wrong: Bools, rival_wrong: Bools) -> float:
    """By how many standard errors the rival makes fewer errors on the same shots (McNemar 1947)."""
    return float((int(wrong.sum()) - int(rival_wrong.sum())) / np.sqrt(max(np.sum(wrong != rival_wrong), 1)))


def winner(template: Template, predictors: Sequence[CompiledDecoder], events: int = _EVENTS) -> int:
    """The index of the predictor with the fewest errors, if it leads the first one clearly. Else 0."""
    if len(predictors) == 1 or not template.num_observables:
        return 0
    for noise_factor in _NOISE_FACTORS:
        shots, flips = trial_shots(template, noise_factor, events)
        first = _mistakes(predictors[0], shots, flips)
        if first.sum() >= _ENOUGH_ERRORS:
            break
    wrong = np.array([first, *(_mistakes(predictor, shots, flips) for predictor in predictors[1:])])
    fewest = int(wrong.sum(axis=1).argmin())
    return fewest if lead(first, wrong[fewest]) > LEAD else 0


def fails_on_single_errors(template: Template, predictor: CompiledDecoder) -> bool:
    """Whether it gets some errors wrong even when they come alone, and no likelier error has the same events.

    Then it fails at first order in the noise, at any noise level.
    """
    errors = template.table.mechanisms
    errors = errors.take(np.argsort(-errors.p, kind="stable"))
    errors = errors.take(sig.group(errors.detector_keys).first[:_MOST_SINGLE_ERRORS])
    errors = errors.take(np.flatnonzero(errors.p > _RARE * errors.p[0]))
    events = pack(sig.incidence(errors.detectors, template.num_detectors).astype(np.bool_).toarray())
    flips = pack(sig.incidence(errors.observables, template.num_observables).astype(np.bool_).toarray())
    return bool(errors.p[_mistakes(predictor, events, flips)].sum() > _FAILING_SHARE * errors.p.sum())


# --- Plain and correlated matching, by PyMatching.


class BatchMatcher:
    """Matches all shots on the graph of one `model`."""

    batch = 1 << 14  # Enough that the cost of a call vanishes.

    def __init__(self, model: stim.DetectorErrorModel, *, correlations: bool) -> None:
        import pymatching

        self.model = model
        self.method = "correlated matching" if correlations else "matching"
        self.correlations = correlations
        self._matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=correlations)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        flips = self._matching.decode_batch(
            events, bit_packed_shots=True, bit_packed_predictions=True, enable_correlations=self.correlations
        )
        return np.asarray(flips)


def _as_given(template: Template, given: GivenSplit) -> stim.DetectorErrorModel:
    """The model line by line as it came, which is what PyMatching would be given without demfit."""
    lines, p = given.lines_of(template.table.mechanisms)
    targets = product_targets(given.edges, given.detected(given.parts[lines[p > 0]]))
    p = np.clip(p[p > 0], SMALLEST_P, LARGEST_P)
    return stim.DetectorErrorModel(model_text(p, targets, template.coordinates, template.num_observables))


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


def automatic_choice(template: Template) -> tuple[str, CompiledDecoder]:
    """(The name of the decoder that "auto" runs, that decoder). Where matching is in doubt, the lab tries others."""
    if template.splits and (template.splitter.by_type or not template.num_observables):
        return "correlated", OnAllCores(correlated_matcher(template, gamma=None))
    chosen: tuple[str, CompiledDecoder] = from_lab("decoding.choice:fast_decoder")(template)
    return chosen


def automatic_decoder(template: Template) -> CompiledDecoder:
    return automatic_choice(template)[1]
