"""Looking into the decoders: a sweep of gamma, and one shot's graphs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from demfit.circuits.template import Template, TemplateLike
from demfit.decoding import registry
from demfit.decoding.decoder import Decoder, load_for_decoding, model_and_circuit
from demfit.decoding.error_rates import Contest, Interval, PairedScore, best_gamma, failures, paired_score, paper_gamma
from demfit.decoding.matching import MatchingGraph
from demfit.decoding.reading import Reading
from demfit.inference.estimate import Estimate
from demfit.support.arrays import Ints
from demfit.support.errors import InputError
from demfit.support.progress import progress


class GammaScores(dict[float, PairedScore]):
    """The result of `sweep_gamma`: a dict with each gamma's score. Scores on further shots can be added with `+`.

    Args:
        scores: For each gamma, its score against one baseline on the same shots.
        disagreements: Shape (gammas, gammas), the shots on which exactly one of two is right. Without it, the
            most that the scores allow is assumed, which widens the interval of the best gamma.
    """

    def __init__(self, scores: Mapping[float, PairedScore], disagreements: ArrayLike | None = None) -> None:
        super().__init__(scores)
        if disagreements is None:
            with_baseline = np.array([score.disagreements for score in self.values()])
            disagreements = with_baseline[:, None] + with_baseline
        self._disagreements = np.asarray(disagreements, np.int64)
        self._gammas = list(self)

    @property
    def disagreements(self) -> Ints:
        """Shape (gammas, gammas), in the order of the keys."""
        rows = [self._gammas.index(gamma) for gamma in self]
        return self._disagreements[np.ix_(rows, rows)]

    def __add__(self, other: GammaScores) -> GammaScores:
        if list(self) != list(other):
            raise InputError("Scores can be added only if they have the same gammas, in the same order.")
        totals = {gamma: score + other[gamma] for gamma, score in self.items()}
        return GammaScores(totals, self.disagreements + other.disagreements)

    def _ascending_contest(self) -> Contest:
        errors, shots = np.array([(score.errors, score.shots) for score in self.values()]).T
        return Contest(errors, shots, self.disagreements).among(np.argsort(list(self)).tolist())

    @property
    def best(self) -> Interval:
        """The gamma with the fewest errors. Its 95% interval ends at the nearest ones that are significantly worse."""
        return best_gamma(sorted(self), self._ascending_contest())

    @property
    def as_good(self) -> list[float]:
        """The gammas that are not significantly worse than any other."""
        return list(compress(sorted(self), self._ascending_contest().not_ruled_out()))

    @staticmethod
    def paper_gamma(by_rounds: Iterable[GammaScores]) -> Interval:
        """The paper's choice: the largest gamma that improves on gamma 0 at every number of rounds.

        Args:
            by_rounds: The scores at each number of rounds. All have the same gammas, and 0 among them.

        Returns:
            That gamma, or 0 if there is none. Its 95% interval is for the rule's result on infinitely many shots.
        """
        scans = list(by_rounds)
        if not scans or 0 not in scans[0] or any(set(scan) != set(scans[0]) for scan in scans):
            raise InputError("The paper's rule needs scores of the same gammas, with 0 among them.")
        return paper_gamma(sorted(scans[0]), [scan._ascending_contest() for scan in scans])


def sweep_gamma(
    model: TemplateLike | Estimate,
    shots: ArrayLike,
    actual: ArrayLike,
    gammas: Iterable[float],
    *,
    decoder: str = "correlated",
    negative: str = "raise",
    combine: str = "largest",
    correlate: str = "all",
) -> GammaScores:
    """Scores each gamma against no update at all, on shots that the model should not have seen.

    Args:
        model: As for `Decoder`.
        shots: Shape (shots, detectors), the detection events.
        actual: Shape (shots, observables), the true flips.
        gammas: The strengths of the update to try, each from 0 to 1.
        decoder: A decoder that takes a gamma: "correlated" or "paper".
        negative, combine, correlate: For "paper", as for `Decoder`.

    Returns:
        For each gamma, its score with gamma 0 as the baseline. `best` has the best gamma with its interval.
    """
    bare_model, circuit = model_and_circuit(model)
    template = Template.load(bare_model)
    choices = {"negative": negative, "combine": combine, "correlate": correlate}
    entry = registry.lookup(decoder, gamma=0)
    if entry.chosen(choices):
        entry = replace(entry, reading=Reading.of(choices, model, circuit or template.circuit))
    events = np.asarray(shots)
    gammas = list(gammas)
    if decoder == "correlated":  # At gamma 0 it is plain matching, up to ties, and that is quicker.
        baseline = Decoder(template, "matching").decode(events)
    else:
        baseline = Decoder(template, entry, gamma=0).decode(events)

    scores = {}
    wrong = {}
    with progress("Sweeping gamma", len(gammas)) as advance:
        for gamma in gammas:
            predicted = baseline
            if gamma != 0:
                predicted = Decoder(template, entry, gamma=gamma).decode(events)
            scores[gamma] = paired_score(predicted, baseline, actual)
            wrong[gamma] = failures(predicted, actual)
            advance(1)
    return GammaScores(scores, [[np.count_nonzero(one != other) for other in wrong.values()] for one in wrong.values()])


def matching_graphs(model: TemplateLike | Estimate, shot: ArrayLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The two graphs of Remm et al., fig:2, as tables of one list for each column.

    A node is a detector's number, or negative for a boundary. Errors above 1/2 are taken to have
    happened: they change the shot, and appear with 1 - p.

    Args:
        model: As for `Decoder`.
        shot: Shape (detectors,), the detection events of one shot.

    Returns:
        The matching graph, with a row for each edge: its nodes `first` and `second`, and `p`.
        Then the shot's syndrome graph, with a row for each pair that could be matched: `first`,
        `second`, the path-sum `weight`, and whether it is `matched`.
    """
    from demfit.decoding.path_sums import connected_parts

    folded = load_for_decoding(model)
    template = folded.template
    events = np.asarray(shot, bool)
    if events.shape != (template.num_detectors,):
        raise InputError(f"Expected one shot of shape ({template.num_detectors},), but got {events.shape}.")
    events = events ^ folded.events

    edges = []
    pairs = []
    for part in connected_parts(MatchingGraph.of(template, "paper")):
        weights = part.weights
        num_nodes, num_columns = weights.shape
        boundaries = list(range(num_nodes, num_columns))
        names = part.detectors.tolist() + [-1 - index for index in range(len(boundaries))]
        for start, end, p in zip(part.start, part.end, part.p.tolist()):
            edges.append((names[start], names[end], p))

        matches = part.pair_up(events[None])
        matched = {frozenset(pair) for pair in zip(matches.node, matches.partner)}
        fired = np.flatnonzero(events[part.detectors]).tolist()
        for index, node in enumerate(fired):
            for other in fired[index + 1 :] + boundaries:
                is_matched = frozenset((node, other)) in matched
                pairs.append((names[node], names[other], float(weights[node, other]), is_matched))
    return _columns(edges, "first", "second", "p"), _columns(pairs, "first", "second", "weight", "matched")


def _columns(rows: Sequence[tuple[Any, ...]], *names: str) -> dict[str, Any]:
    return {name: [row[column] for row in rows] for column, name in enumerate(names)}
