"""demfit's decoders for sinter, and the names of all its plug-ins."""

from dataclasses import dataclass
from typing import Any

import sinter
import stim

from demfit.decoding import registry
from demfit.decoding.decoder import Decoder
from demfit.support.arrays import Packed, pack
from demfit.sweeps.samplers import SinterSampler


class _CompiledDecoder(sinter.CompiledDecoder):  # type: ignore[misc]
    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        return pack(self._decoder.decode(bit_packed_detection_event_data, bit_packed=True))


class _BlindDecoder(sinter.CompiledDecoder):  # type: ignore[misc]
    """For a model without detectors: every shot gets the prediction for a shot without events."""

    def __init__(self, dem: stim.DetectorErrorModel) -> None:
        decoder = Decoder(dem + stim.DetectorErrorModel("detector D0"))
        self._prediction = pack(decoder.decode([[False]]))

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        return self._prediction.repeat(len(bit_packed_detection_event_data), axis=0)


@dataclass(frozen=True)
class SinterDecoder(sinter.Decoder):  # type: ignore[misc]
    """Decodes with the task's own error model."""

    name: str
    gamma: float | None = None

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        if not dem.num_detectors:
            return _BlindDecoder(dem)
        return _CompiledDecoder(Decoder(dem, self.name, gamma=self.gamma))


def sinter_decoders() -> dict[str, sinter.Decoder | sinter.Sampler]:
    """For `sinter collect --custom_decoders_module_function demfit:sinter_decoders`.

    Returns:
        Each decoder and sampler by its name, as sinter's `custom_decoders` takes them.
        docs/clusters.md lists the names.
    """
    plugins: dict[str, Any] = {entry.sinter_name: SinterDecoder(entry.name) for entry in registry.entries()}
    for entry in registry.taking("gamma"):
        for gamma in (registry.PAPER_GAMMA, *(step / 10 for step in range(11))):
            plugins[f"{entry.sinter_name}-g{gamma}"] = SinterDecoder(entry.name, gamma)
    for shots in (1000, 10_000, 100_000, 1_000_000):
        plugins[f"demfit-calibrated-{shots}"] = SinterSampler({"calibration_shots": shots})
    for effect in ("leakage", "drift"):
        plugins[f"demfit-{effect}"] = SinterSampler({"effects": effect})
    return plugins | {"demfit-sampler": SinterSampler()}
