"""The one list of decoders. `Decoder`, the commands, sweeps and the sinter plug-ins all read it.

To add a decoder, write a `Predictor` and `register` an entry that builds it. `demfit --help` reads
this module, so each builder imports what it needs when it is called.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Protocol

from demfit.support.errors import InputError, check_choice
from demfit.support.options import option

if TYPE_CHECKING:
    from demfit.circuits.template import Template
    from demfit.support.arrays import Packed

DEFAULT_DECODER = "correlated"
PAPER_GAMMA = 0.09  # Remm et al., appendix "Correlated MWPM Decoding".


class Predictor(Protocol):
    """A decoder that is set up for one model. `Decoder` reads and checks the shots for it."""

    batch: int
    """The number of shots that it likes to get at once."""

    def predict(self, events: Packed) -> Packed:
        """Each shot's observable flips from its detection events. Both are bit-packed, with a row for each shot."""


class Models(Enum):
    """The error models that a decoder takes. The value is for messages and help."""

    GRAPHLIKE = "errors that split into edges of one or two detectors"
    GRAPHLIKE_OR_SMALL = "errors that split into edges, or any errors in a small model"


@dataclass(frozen=True)
class DecoderOptions:
    """The options of all decoders. Each default means that the option was not given."""

    gamma: float | None = None
    iterate: bool = False


@dataclass(frozen=True)
class DecoderEntry:
    """What is known about a decoder before it is built.

    Attributes:
        name: Its name in `Decoder`, the commands and sweeps.
        description: One line, for help.
        models: The models that it takes.
        build: Sets it up for a model with no probability above 1/2, and options from `resolve`.
        options: The fields of `DecoderOptions` that it takes.
        default_gamma: The gamma that it uses if none is given.
        exports_model: Whether `gamma_model` gives a model with which PyMatching is this decoder.
    """

    name: str
    description: str
    models: Models
    build: Callable[[Template, DecoderOptions], Predictor]
    options: tuple[str, ...] = ()
    default_gamma: float | None = None
    exports_model: bool = False

    @property
    def sinter_name(self) -> str:
        """Its name among the sinter plug-ins, which is part of each task's `strong_id`."""
        return f"demfit-{self.name}"

    def resolve(self, *, gamma: float | None = None, iterate: bool = False) -> DecoderOptions:
        """The options with this decoder's defaults filled in. Refuses one that it does not take."""
        if gamma is None:
            gamma = self.default_gamma
        elif not 0 <= gamma <= 1:
            raise InputError(f"gamma must be from 0 to 1, but is {gamma}.")
        elif "gamma" not in self.options:
            raise self._refusal("has no gamma", "gamma", gamma)
        if iterate and "iterate" not in self.options:
            raise self._refusal("can't iterate", "iterate", True)
        return DecoderOptions(gamma, iterate)

    def _refusal(self, cause: str, name: str, value: object) -> InputError:
        others = " or ".join(repr(entry.name) for entry in taking(name))
        return InputError(f"The {self.name!r} decoder {cause}. Drop {option(name, value)}, or use {others}.")


_ENTRIES: dict[str, DecoderEntry] = {}


def register(entry: DecoderEntry) -> None:
    """Adds a decoder, under a name that is still free."""
    if entry.name in _ENTRIES:
        raise InputError(f"There is a decoder named {entry.name!r} already. Choose another name.")
    _ENTRIES[entry.name] = entry


def entries() -> list[DecoderEntry]:
    """Every decoder, in the order of registration."""
    return list(_ENTRIES.values())


def taking(option_name: str) -> list[DecoderEntry]:
    """The decoders that take this field of `DecoderOptions`."""
    return [entry for entry in entries() if option_name in entry.options]


def lookup(name: str) -> DecoderEntry:
    """The decoder of this name. An unknown name is refused, with the choices."""
    check_choice("decoder", name, _ENTRIES)
    return _ENTRIES[name]


def describe_all() -> str:
    """A sentence on each decoder, for a command's help."""
    return " ".join(f"{entry.name}: {entry.description}." for entry in entries())


def _build_matching(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.graph import MatchingGraph
    from demfit.decoding.matching import BatchMatcher

    return BatchMatcher.plain(MatchingGraph.of(template, "matching"))


def _build_correlated(template: Template, options: DecoderOptions) -> Predictor:
    from demfit.decoding.graph import MatchingGraph
    from demfit.decoding.matching import BatchMatcher

    return BatchMatcher.correlated(MatchingGraph.of(template, "correlated"), options.gamma)


def _build_paper(template: Template, options: DecoderOptions) -> Predictor:
    from demfit.decoding.graph import MatchingGraph
    from demfit.decoding.paper import PaperDecoder

    return PaperDecoder(MatchingGraph.of(template, "paper"), options.gamma or 0.0, options.iterate)


def _build_best(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.best import best_decoder

    return best_decoder(template)


register(DecoderEntry("matching", "plain PyMatching, as a baseline", Models.GRAPHLIKE, _build_matching))
register(
    DecoderEntry(
        "correlated",
        "fast correlated matching",
        Models.GRAPHLIKE,
        _build_correlated,
        options=("gamma",),
        exports_model=True,
    )
)
register(
    DecoderEntry(
        "paper",
        "the decoder of Remm et al., faithful and slow",
        Models.GRAPHLIKE,
        _build_paper,
        options=("gamma", "iterate"),
        default_gamma=PAPER_GAMMA,
    )
)
register(
    DecoderEntry(
        "best", "maximum likelihood, as far as the model's size allows", Models.GRAPHLIKE_OR_SMALL, _build_best
    )
)
