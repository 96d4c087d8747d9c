"""The one list of decoders. `Decoder`, the commands, sweeps and the sinter plug-ins all read it.

To add a decoder, write a `Predictor` and `register` an entry that builds it. `demfit --help` reads
this module, so each builder imports what it needs when it is called.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from demfit.decoding.predictor import Predictor
from demfit.support.errors import InputError, check_choice
from demfit.support.options import option

if TYPE_CHECKING:
    import sinter

    from demfit.circuits.template import Template

DEFAULT_DECODER = "auto"
PAPER_GAMMA = 0.09  # Remm et al., appendix "Correlated MWPM Decoding".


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
        build: Sets it up for a model with no probability above 1/2, and options from `resolve`. It refuses a
            model that the decoder can't take.
        options: The fields of `DecoderOptions` that it takes.
        default_gamma: The gamma that it uses if none is given.
        exports_model: Whether `gamma_model` gives a model with which PyMatching is this decoder.
        reads_flags: Whether it takes leakage flags, on most models.
    """

    name: str
    description: str
    build: Callable[[Template, DecoderOptions], Predictor]
    options: tuple[str, ...] = ()
    default_gamma: float | None = None
    exports_model: bool = False
    reads_flags: bool = False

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


def exporting() -> list[str]:
    """The names of the decoders that have a model for PyMatching."""
    return [entry.name for entry in entries() if entry.exports_model]


def lookup(decoder: str | sinter.Decoder, *, gamma: float | None = None) -> DecoderEntry:
    """The entry of a name or of a `sinter.Decoder`. An unknown name is refused, with the choices.

    With a `gamma`, "auto" means "correlated".
    """
    if decoder == DEFAULT_DECODER and gamma is not None:
        return _ENTRIES["correlated"]
    if isinstance(decoder, str) and decoder in _ENTRIES:
        return _ENTRIES[decoder]
    return _outside_entry(decoder)


def _outside_entry(decoder: str | sinter.Decoder) -> DecoderEntry:
    import sinter

    from demfit.decoding.from_sinter import SinterPredictor, decoder_named, is_decoder

    if isinstance(decoder, str):
        if ":" not in decoder:
            check_choice("decoder", decoder, [*_ENTRIES, *sinter.BUILT_IN_DECODERS])
        name = decoder
        found = decoder_named(decoder)
    elif is_decoder(decoder):
        name = type(decoder).__name__
        found = decoder
    else:
        raise InputError(f"A decoder is a name or a sinter.Decoder, but got {decoder!r}.")
    return DecoderEntry(name, "a sinter.Decoder", lambda model, _: SinterPredictor(found, name, model))


def describe_all() -> str:
    """A sentence on each decoder, for a command's help."""
    ours = " ".join(f"{entry.name}: {entry.description}." for entry in entries())
    return f"{ours} Or a sinter decoder: one of its built-in names, or MODULE:ATTRIBUTE[:KEY]."


def _on_all_cores(predictor: Predictor) -> Predictor:
    from demfit.decoding.cores import OnAllCores

    return OnAllCores(predictor)


def _build_auto(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.choice import fast_decoder

    return fast_decoder(template)[1]


def _build_best(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.choice import best_decoder

    return best_decoder(template)


def _build_matching(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.matching import plain_matcher

    return _on_all_cores(plain_matcher(template))


def _build_correlated(template: Template, options: DecoderOptions) -> Predictor:
    from demfit.decoding.matching import correlated_matcher

    return _on_all_cores(correlated_matcher(template, options.gamma))


def _build_paper(template: Template, options: DecoderOptions) -> Predictor:
    from demfit.decoding.graph import MatchingGraph
    from demfit.decoding.paper import PaperDecoder

    return PaperDecoder(MatchingGraph.of(template, "paper"), options.gamma or 0.0, options.iterate)


def _build_tesseract(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.outside import thorough_tesseract

    return _on_all_cores(thorough_tesseract(template))


def _build_quick_tesseract(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.outside import quick_tesseract

    return _on_all_cores(quick_tesseract(template))


def _build_chromobius(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.outside import Chromobius

    return _on_all_cores(Chromobius(template))


def _build_bplsd(template: Template, _options: DecoderOptions) -> Predictor:
    from demfit.decoding.outside import BpLsd, deciding_errors

    return _on_all_cores(BpLsd(template, deciding_errors(template)))


register(DecoderEntry(DEFAULT_DECODER, "a fast one that suits the model", _build_auto, reads_flags=True))
register(DecoderEntry("best", "the most accurate one that is practical", _build_best, reads_flags=True))
register(DecoderEntry("matching", "plain PyMatching, as a baseline", _build_matching, reads_flags=True))
register(
    DecoderEntry(
        "correlated",
        "fast correlated matching",
        _build_correlated,
        options=("gamma",),
        exports_model=True,
        reads_flags=True,
    )
)
register(
    DecoderEntry(
        "paper",
        "the decoder of Remm et al., step by step and slow",
        _build_paper,
        options=("gamma", "iterate"),
        default_gamma=PAPER_GAMMA,
    )
)
register(DecoderEntry("tesseract", "a long search for the likeliest errors", _build_tesseract, reads_flags=True))
register(DecoderEntry("tesseract-quick", "a short search", _build_quick_tesseract, reads_flags=True))
register(DecoderEntry("chromobius", "for colour codes", _build_chromobius))
register(DecoderEntry("bplsd", "belief propagation, for qLDPC codes", _build_bplsd, reads_flags=True))
