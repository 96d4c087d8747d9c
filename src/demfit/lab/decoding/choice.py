"""What `auto` and `best` run on a folded model.

`auto` takes the first that applies:

1. A model that splits by stabilizer type gets `correlated`.
2. A colour code gets `chromobius`, unless matching does as well.
3. Any other model that splits gets `correlated`, unless that fails on single errors and a search does better.
4. `tesseract-quick` takes the rest. In a CSS code it reads only the stabilizer type with the observables.

"Better" is decided by a short simulation with a fixed seed, in which the challenger must lead by two standard errors.
docs/methods/decoding.md has the order for `best`.
"""

import warnings

import numpy as np

from demfit.circuits.template import Template
from demfit.decoding.compiled import CompiledDecoder, OnAllCores, predict
from demfit.decoding.matching import (
    MatchingGraph,
    automatic_decoder,
    correlated_matcher,
    fails_on_single_errors,
    mean_events,
    plain_matcher,
    trial_shots,
    winner,
)
from demfit.lab.decoding import outside
from demfit.support.errors import DemfitWarning, InputError

# Tesseract's time grows steeply with the events of a shot. With 25, in the 72-qubit code, it takes nearly 0.1 s.
_MOST_EVENTS_TO_SEARCH = 60
_EVENTS_OF_SEARCH_TRIAL = 15_000  # A search takes 20 to 100 times as long as matching.


def _warn_of_missing(package: str, template: Template) -> None:
    message = f"{template.source}: matching decodes it, but {package} may make far fewer errors. {outside.INSTALL}"
    warnings.warn(message, DemfitWarning, stacklevel=1)


def _working_chromobius(template: Template) -> CompiledDecoder | None:
    """None unless it is a colour code. The fourth coordinate of other codes may look like a colour too."""
    try:
        decoder = outside.Chromobius(template)
        predict(decoder, trial_shots(template)[0])
    except InputError:
        return None
    return decoder


def fast_decoder(template: Template) -> tuple[str, CompiledDecoder]:
    """(The name of the decoder that `auto` runs, that decoder), by the steps 2 to 4 above."""
    matcher = correlated_matcher(template, gamma=None) if template.splits else None

    chromobius = _working_chromobius(template) if outside.has_colours(template) else None
    if chromobius is not None and (matcher is None or winner(template, [matcher, chromobius]) == 1):
        return "chromobius", OnAllCores(
            outside.Chromobius(template, lambda: matcher or outside.quick_tesseract(template))
        )

    if matcher is None:
        return "tesseract-quick", OnAllCores(outside.quick_tesseract(template))
    if outside.has_colours(template) and not outside.is_installed("chromobius"):
        _warn_of_missing("Chromobius or Tesseract", template)
    elif fails_on_single_errors(template, matcher):
        if not outside.is_installed("tesseract_decoder"):
            _warn_of_missing("Tesseract", template)
        else:
            search = outside.quick_tesseract(template)
            if winner(template, [matcher, search], events=_EVENTS_OF_SEARCH_TRIAL) == 1:
                return "tesseract-quick", OnAllCores(search)
    return "correlated", OnAllCores(matcher)


def _best_on_edges(template: Template) -> CompiledDecoder:
    from demfit.lab.decoding.ensemble import Ensemble
    from demfit.lab.decoding.likelihood import BeliefsThenExact, affordable_trellis

    graph = MatchingGraph.of(template, "best")
    trellis = affordable_trellis(graph.edges.take(np.flatnonzero(graph.deciding)), template)
    if trellis is not None:
        return BeliefsThenExact(graph, trellis)
    if len(graph.links):
        return OnAllCores(Ensemble(graph))
    return OnAllCores(plain_matcher(template))  # As in a repetition code: it finds the likeliest errors already.


def missing_for_best(template: Template) -> list[str]:
    """The packages that are not installed, and with which `best` might choose another decoder."""
    from demfit.lab.decoding.likelihood import affordable_trellis

    missing = [package for package in ("chromobius", "tesseract_decoder") if not outside.is_installed(package)]
    if not missing or template.splitter.by_type or affordable_trellis(template.table.mechanisms, template):
        return []
    return missing


def best_decoder(template: Template) -> CompiledDecoder:
    """The first of these that applies, and is fast enough.

    1. Maximum likelihood by the trellis, for any small model.
    2. Tesseract, unless the model splits by stabilizer type or has too many events.
    3. On edges: belief propagation and then the trellis, or else an ensemble of matchings.
    4. The decoder of `auto`.
    """
    from demfit.lab.decoding.likelihood import Exact, NoFlips, affordable_trellis

    errors = template.table.mechanisms
    if not np.any(errors.p > 0):
        return NoFlips(template)
    trellis = affordable_trellis(errors, template)
    if trellis is not None:
        return Exact(template, trellis)

    if not template.splitter.by_type and mean_events(template) <= _MOST_EVENTS_TO_SEARCH:
        if outside.is_installed("tesseract_decoder") or not template.splits:
            return OnAllCores(outside.thorough_tesseract(template))
        _warn_of_missing("Tesseract", template)
    if template.splits:
        return _best_on_edges(template)
    return automatic_decoder(template)
