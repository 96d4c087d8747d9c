"""The noise settings of a sweep that have no effect."""

from demfit.noise.influence import notes_on
from demfit.noise.keys import KeyPath
from demfit.simulation.device import SimulatedDevice
from demfit.support.notes import Note


class UnusedSettings:
    """Collects, for each circuit, the settings that act at none of its points.

    A grid pairs every value with every other, so it is no mistake if a setting is idle at some points.
    """

    def __init__(self) -> None:
        self._acting: dict[str, set[KeyPath]] = {}
        self._reasons: dict[str, dict[KeyPath, str]] = {}
        self._remarks: list[Note] = []

    def add(self, circuit: str, device: SimulatedDevice) -> None:
        """Looks at one point."""
        acting = self._acting.setdefault(circuit, set())
        reasons = self._reasons.setdefault(circuit, {})
        self._remarks += [remark for remark in device.remarks if remark not in self._remarks]
        in_doubt = [path for path in device.asked if path not in acting]
        if in_doubt:
            found = device.without_effect(in_doubt)
            reasons |= found
            acting.update(path for path in in_doubt if path not in found and not device.model.is_default(path[0]))

    def notes(self) -> list[Note]:
        found = list(self._remarks)
        for circuit, reasons in self._reasons.items():
            unused = {path: reason for path, reason in reasons.items() if path not in self._acting[circuit]}
            found += notes_on(unused, f" on {circuit}")
        return found
