"""The kinds of bits that a `dets` entry or a CSV column names."""

from enum import Enum


class BitKind(Enum):
    """The value is the word that `Layout.what` and messages use. The first three are in stim's order."""

    MEASUREMENT = "measurements"
    DETECTOR = "detectors"
    OBSERVABLE = "observables"
    SWEEP = "sweep bits"
    MASK = "mask bits"

    @property
    def letter(self) -> str:
        """The prefix of its entries in stim's `dets` format, which writes any other bit as a measurement."""
        return {BitKind.DETECTOR: "D", BitKind.OBSERVABLE: "L"}.get(self, "M")


STIM_KINDS = (BitKind.MEASUREMENT, BitKind.DETECTOR, BitKind.OBSERVABLE)
KIND_HINT = 'Say which you want, as in read_shots(..., kind="observables").'
