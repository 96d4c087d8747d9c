"""The result of training."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import stim

from demfit.circuits.template import Template, TemplateLike
from demfit.decoding import registry
from demfit.decoding.compiled import CompiledDecoder
from demfit.decoding.decoder import Decoder, decoder_from, gamma_model, with_leaks
from demfit.lab.decoding.likelihood import OutcomeDecoder
from demfit.lab.training.correlated import TrainableCorrelated
from demfit.lab.training.files import Tables, TrainedPatch, read_trained, write_trained
from demfit.lab.training.lattice import Lattice, check_one_observable
from demfit.lab.training.lookup import WithTable, circuit_name
from demfit.lab.training.methods import trainable
from demfit.lab.training.trainable import Trainable
from demfit.report.shown import Shown
from demfit.support.errors import DemfitWarning, InputError
from demfit.support.reading import PathLike

_LEAST_KNOWN = 0.9  # Of a circuit's errors. Another order of gates on the same qubits leaves far fewer.


def untrained(name: str, start: Template) -> CompiledDecoder:
    """The registered decoder of this name, with its default options."""
    return registry.lookup(name).compile_decoder_for_dem(dem=start)


@dataclass(frozen=True, eq=False, repr=False)
class Trained(Shown):
    """A decoder that was trained on logical outcomes. `train` and `Trained.load` make one.

    It holds weights for each patch and basis that it was trained on, and decodes any number of rounds of them.

    Attributes:
        name: "best" or "correlated".
    """

    name: str
    _patches: list[TrainedPatch] = field(repr=False)
    _source: str = field(default="the trained decoder", repr=False)
    _tables: Tables = field(default_factory=dict, repr=False, kw_only=True)

    def __repr__(self) -> str:
        return (
            f"<Trained {self.name!r} decoder, which training {'helped' if self.helped else 'did not help everywhere'}>"
        )

    def _lines(self) -> list[str]:
        return self.lines

    @property
    def helped(self) -> bool:
        """Whether training gained on the held-back shots of every patch. Where not, the untrained decoder is used."""
        return all(patch.helped for patch in self._patches)

    @property
    def lines(self) -> list[str]:
        """A sentence for each patch, on how training went."""
        return [patch.verdict for patch in self._patches]

    @staticmethod
    def load(path: PathLike) -> Trained:
        """Reads a trained decoder.

        Args:
            path: A file from `save` or `demfit train`.

        Returns:
            The decoder, as it was saved.
        """
        name, patches, tables = read_trained(path)
        return Trained(name, patches, str(path), _tables=tables)

    def save(self, path: PathLike) -> None:
        """Writes it whole or not at all.

        Args:
            path: The file, usually with the extension .npz.
        """
        write_trained(path, self.name, self._patches, self._tables)

    def _for_circuit(self, circuit: TemplateLike) -> tuple[TrainedPatch, Template, Trainable | None]:
        """(Its patch, its starting model, its decoder unless the untrained one must run)."""
        template = Template.load(circuit)
        check_one_observable(template)
        lattice = Lattice.of(template)
        patch = next((patch for patch in self._patches if patch.layout == lattice.layout), None)
        known = 0.0 if patch is None else patch.start.known_share(lattice)
        if patch is None or known < _LEAST_KNOWN:
            cause = "its stabilizers or its basis differ" if patch is None else f"only {known:.0%} of its errors agree"
            raise InputError(
                f"{template.source}: {self._source} is for another layout ({cause}). "
                "Train on experiments with this circuit, and include one of three rounds or more."
            )
        if known < 1:
            message = (
                f"{template.source}: {1 - known:.1%} of its errors are new to {self._source}, and keep their rates."
            )
            warnings.warn(message, DemfitWarning, stacklevel=3)
        start = patch.start.template_for(lattice)
        if not patch.helped:
            return patch, start, None
        decoder = trainable(patch.method, lattice, start, is_trained=True)
        if decoder is None:
            message = (
                f"{template.source}: it is too large for the method of {self._source} ({patch.method}), which was "
                "chosen for shorter circuits or fewer errors, so the untrained decoder runs. Train on one like this."
            )
            warnings.warn(message, DemfitWarning, stacklevel=3)
            return patch, start, None
        decoder.number_weights(patch.names)
        return patch, start, decoder

    def decoder(self, circuit: TemplateLike) -> Decoder:
        """The decoder for one experiment.

        Args:
            circuit: Its stim circuit, or the path of one. It may have any number of rounds, and any noise or none.

        Returns:
            A `Decoder`, which has probabilities wherever the untrained one has.

        Raises:
            InputError: If the circuit has a layout that was not trained on.
        """
        template = Template.load(circuit)
        start, predictor = predictor_of(self, template)
        counts = self._tables.get(circuit_name(template) or 0) if self._tables else None
        if counts is not None and len(counts) == 1 << start.num_detectors and isinstance(predictor, OutcomeDecoder):
            predictor = WithTable(start, predictor, counts)
        return with_leaks(decoder_from(start, self.name, predictor), template.circuit, None)

    def matching_model(self, circuit: TemplateLike) -> stim.DetectorErrorModel:
        """The model with which PyMatching's correlated mode is this decoder. Only "correlated" has one.

        Args:
            circuit: As for `decoder`.

        Returns:
            A model as from `gamma_model`. Its probabilities are weights, and don't describe the noise.
        """
        if not registry.lookup(self.name).exports_model:
            raise InputError(f"{self._source}: PyMatching can't run {self.name!r}. Train 'correlated' to export it.")
        patch, start, decoder = self._for_circuit(circuit)
        if isinstance(decoder, TrainableCorrelated):
            return decoder.model(patch.weights)
        return gamma_model(start)


def predictor_of(trained: Trained, template: Template) -> tuple[Template, CompiledDecoder]:
    """(The starting model for a circuit, its decoder without any table)."""
    patch, start, decoder = trained._for_circuit(template)
    return start, untrained(trained.name, start) if decoder is None else decoder.predictor(patch.weights)
