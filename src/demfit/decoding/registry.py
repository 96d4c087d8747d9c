"""The list of decoders. `Decoder`, the commands, sweeps and the sinter plug-ins all read it.

Each is compiled for an error model, as a `sinter.Decoder` is, and each is found by its `module:name` when it is first
used. So `demfit --help` stays quick, and the lab is loaded only for one of its own decoders.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from demfit.support.errors import InputError, check_choice, option

if TYPE_CHECKING:
    import sinter

    from demfit.circuits.template import TemplateLike
    from demfit.decoding.compiled import CompiledDecoder
    from demfit.decoding.reading import Reading

DEFAULT_DECODER = "auto"
PAPER_GAMMA = 0.09  # Remm et al., appendix "Correlated MWPM Decoding".
READINGS = {
    "negative": ("raise", "floor", "skip"),
    "combine": ("largest", "last", "product"),
    "correlate": ("all", "y"),
}
"""The choices that the paper leaves open in its decoder, each with its default first."""


def sinter_name(decoder: str) -> str:
    return f"demfit-{decoder}"


@dataclass(frozen=True)
class DecoderEntry:
    """A decoder with its options. Like a `sinter.Decoder`, it is compiled for an error model.

    Attributes:
        name: Its name in `Decoder`, the commands and sweeps.
        description: One line, for help.
        compiler: The function that sets it up for a model, with the options as keywords, or its `module:name`.
        options: Those of `gamma`, `iterate` and `reading` that it takes.
        gamma, iterate, reading: Their values.
        exports_model: Whether `gamma_model` gives a model with which PyMatching is this decoder.
        reads_flags: Whether it takes leakage flags, on most models.
        holds_lock: Whether it holds Python's lock while it works, and so needs a process for each core.
    """

    name: str
    description: str
    compiler: str | Callable[..., CompiledDecoder]
    options: tuple[str, ...] = ()
    gamma: float | None = None
    iterate: bool = False
    reading: Reading | None = None
    exports_model: bool = False
    reads_flags: bool = False
    holds_lock: bool = False

    @property
    def sinter_name(self) -> str:
        """Its name among the sinter plug-ins, which is part of each task's `strong_id`."""
        return sinter_name(self.name)

    def resolve(self, *, gamma: float | None = None, iterate: bool = False) -> DecoderEntry:
        """The same decoder with these options. Refuses one that it does not take."""
        if gamma is None:
            gamma = self.gamma
        elif not 0 <= gamma <= 1:
            raise InputError(f"gamma must be from 0 to 1, but is {gamma}.")
        elif "gamma" not in self.options:
            raise self._refusal("has no gamma", "gamma", gamma)
        if iterate and "iterate" not in self.options:
            raise self._refusal("can't iterate", "iterate", True)
        return replace(self, gamma=gamma, iterate=iterate)

    def chosen(self, choices: Mapping[str, str]) -> dict[str, str]:
        """Those of the `READINGS` that are not at their defaults. Refuses any, unless it is the paper's decoder."""
        changed = {}
        for name, values in READINGS.items():
            value = choices.get(name, values[0])
            check_choice(f"value of {option(name)}", value, values)
            if value != values[0]:
                if "reading" not in self.options:
                    raise InputError(f"Only the 'paper' decoder takes {option(name, value)}. Use that, or drop it.")
                changed[name] = value
        return changed

    def _refusal(self, cause: str, name: str, value: object) -> InputError:
        others = " or ".join(repr(entry.name) for entry in taking(name))
        return InputError(f"The {self.name!r} decoder {cause}. Drop {option(name, value)}, or use {others}.")

    def compile_decoder_for_dem(self, *, dem: TemplateLike) -> CompiledDecoder:
        """Sets it up for a model with no probability above 1/2. It refuses a model that the decoder can't take."""
        from demfit.circuits.template import Template
        from demfit.decoding.compiled import OnAllCores

        compiler = resolve_name(self.compiler) if isinstance(self.compiler, str) else self.compiler
        compiled: CompiledDecoder = compiler(Template.load(dem), **{key: getattr(self, key) for key in self.options})
        return OnAllCores(compiled) if self.holds_lock else compiled


_MATCHING = "demfit.decoding.matching"
_OUTSIDE = "demfit.lab.decoding.outside"
_LOCKS_AND_FLAGS: dict[str, Any] = {"reads_flags": True, "holds_lock": True}
_ENTRIES = {
    entry.name: entry
    for entry in (
        DecoderEntry("auto", "a fast one that suits the model", f"{_MATCHING}:automatic_decoder", reads_flags=True),
        DecoderEntry(
            "best",
            "the most accurate one that is practical",
            "demfit.lab.decoding.choice:best_decoder",
            reads_flags=True,
        ),
        DecoderEntry("matching", "plain PyMatching, as a baseline", f"{_MATCHING}:plain_matcher", **_LOCKS_AND_FLAGS),
        DecoderEntry(
            "correlated",
            "fast correlated matching",
            f"{_MATCHING}:correlated_matcher",
            ("gamma",),
            exports_model=True,
            **_LOCKS_AND_FLAGS,
        ),
        DecoderEntry(
            "paper",
            "the decoder of Remm et al., step by step",
            "demfit.decoding.paper:paper_decoder",
            ("gamma", "iterate", "reading"),
            PAPER_GAMMA,
        ),
        DecoderEntry(
            "tesseract", "a long search for the likeliest errors", f"{_OUTSIDE}:thorough_tesseract", **_LOCKS_AND_FLAGS
        ),
        DecoderEntry("tesseract-quick", "a short search", f"{_OUTSIDE}:quick_tesseract", **_LOCKS_AND_FLAGS),
        DecoderEntry("chromobius", "for colour codes", f"{_OUTSIDE}:Chromobius", holds_lock=True),
        DecoderEntry("bplsd", "belief propagation, for qLDPC codes", f"{_OUTSIDE}:bp_lsd", **_LOCKS_AND_FLAGS),
    )
}


def entries() -> list[DecoderEntry]:
    """Every decoder, in the order of registration."""
    return list(_ENTRIES.values())


def taking(option_name: str) -> list[DecoderEntry]:
    """The decoders that take this option."""
    return [entry for entry in entries() if option_name in entry.options]


def exporting() -> list[str]:
    """The names of the decoders that have a model for PyMatching."""
    return [entry.name for entry in entries() if entry.exports_model]


def lookup(decoder: str | sinter.Decoder, *, gamma: float | None = None, folder: Path | None = None) -> DecoderEntry:
    """The entry of a name or of a `sinter.Decoder`. An unknown name is refused, with the choices.

    With a `gamma`, "auto" means "correlated". A user's module is looked for in `folder` first.
    """
    if isinstance(decoder, DecoderEntry):
        return decoder
    if decoder == DEFAULT_DECODER and gamma is not None:
        return _ENTRIES["correlated"]
    if isinstance(decoder, str) and decoder in _ENTRIES:
        return _ENTRIES[decoder]

    import sinter

    from demfit.decoding.from_sinter import UsersDecoder, decoder_named, is_decoder

    if isinstance(decoder, str):
        if ":" not in decoder:
            check_choice("decoder", decoder, [*_ENTRIES, *sinter.BUILT_IN_DECODERS])
        name, found = decoder, decoder_named(decoder, folder)
    elif is_decoder(decoder):
        name, found = type(decoder).__name__, decoder
    else:
        raise InputError(f"A decoder is a name or a sinter.Decoder, but got {decoder!r}.")
    return DecoderEntry(name, "a sinter.Decoder", partial(UsersDecoder, found, name))


def describe_all() -> str:
    """A sentence on each decoder, for a command's help."""
    ours = " ".join(f"{entry.name}: {entry.description}." for entry in entries())
    return f"{ours} Or a sinter decoder: one of its built-in names, or MODULE:ATTRIBUTE[:KEY]."
