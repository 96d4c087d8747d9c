"""Every public circuit in DEMFIT_DATA/circuits, fitted and decoded by the commands and in sinter, beside the peers.

Our model is fitted to 100,000 shots, and the peers get the true one. All decode the same fresh shots.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pymatching
import sinter
import stim
from numpy.typing import NDArray

import demfit
from benchmarks.measure import data, python
from demfit.support.machine import cpu_seconds

Bools = NDArray[np.bool_]
FITTED_SHOTS = 100_000
# Enough for some hundred errors, where the circuit's noise and the slowest decoder allow.
SHOTS = {
    "willow_d3_X_r13": 50_000,
    "willow_d7_Z_r13": 50_000,
    "sycamore_repetition_d25_r50": 50_000,
    "heavy_hex_d5": 10_000,
    "lattice_surgery_cnot": 50_000,
    "superdense_colour_d3": 50_000,
    "middle_out_colour_d5": 30_000,
    "transversal_cnot_d3": 30_000,
    "bivariate_bicycle_72": 3_000,
    "bivariate_bicycle_144": 3_000,
}
SINTER_SHOTS = 2_000


def _pymatching(circuit: stim.Circuit) -> Callable[[Bools], Bools]:
    model = circuit.detector_error_model(decompose_errors=True)
    matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=True)
    return partial(matching.decode_batch, enable_correlations=True)


def _chromobius(circuit: stim.Circuit) -> Callable[[Bools], Bools]:
    import chromobius

    decoder = chromobius.compile_decoder_for_dem(circuit.detector_error_model())

    def decode(events: Bools) -> Bools:
        flips = decoder.predict_obs_flips_from_dets_bit_packed(np.packbits(events, axis=1, bitorder="little"))
        return np.unpackbits(flips, axis=1, count=circuit.num_observables, bitorder="little") > 0

    return decode


def _tesseract(circuit: stim.Circuit) -> Callable[[Bools], Bools]:
    from tesseract_decoder import tesseract

    decoder = tesseract.TesseractDecoder(tesseract.TesseractConfig(dem=circuit.detector_error_model()))
    return partial(decoder.decode_batch)


def _bplsd(circuit: stim.Circuit) -> Callable[[Bools], Bools]:
    return demfit.Decoder(circuit, "bplsd").decode


def _peers(name: str) -> dict[str, Callable[[stim.Circuit], Callable[[Bools], Bools]]]:
    if "bicycle" in name:  # Tesseract's own settings take seconds for a shot.
        return {"BP+LSD": _bplsd}
    if "colour" in name:
        return {"Chromobius": _chromobius, "Tesseract": _tesseract}
    if "transversal" in name:
        return {"Tesseract": _tesseract}
    return {"PyMatching": _pymatching}


def _errors_and_time(decode: Callable[[Bools], Bools], events: Bools, flips: Bools) -> str:
    start = cpu_seconds()
    predicted = decode(events)
    milliseconds = 1e3 * (cpu_seconds() - start) / len(events)
    return f"{(predicted != flips).any(axis=1).sum():,} ({milliseconds:.2g} ms)"


def _in_sinter(circuit: stim.Circuit) -> str:
    (stats,) = sinter.collect(
        num_workers=1,
        tasks=[sinter.Task(circuit=circuit)],
        decoders=[f"demfit-calibrated-{FITTED_SHOTS}"],
        custom_decoders=demfit.sinter_decoders(),
        max_shots=SINTER_SHOTS,
    )
    return f"{stats.errors:,} of {stats.shots:,}"


def _row(path: Path, folder: Path) -> dict[str, str]:
    circuit = stim.Circuit.from_file(path)
    circuit.compile_detector_sampler(seed=101).sample_write(FITTED_SHOTS, filepath=folder / "fit.b8", format="b8")
    events, flips = circuit.compile_detector_sampler(seed=102).sample(SHOTS[path.stem], separate_observables=True)
    np.save(folder / "fresh.npy", events)
    python("-m", "demfit", "fit", "--circuit", path, "--dets", folder / "fit.b8", "--out", folder / "fit")
    model = folder / "fit" / "model.dem"
    python("-m", "demfit", "decode", "--dem", model, "--dets", folder / "fresh.npy", "--out", folder / "flips.01")

    default = demfit.Decoder(model)
    assert np.array_equal(demfit.read_shots(folder / "flips.01", circuit.num_observables), default.decode(events))
    best = demfit.Decoder(model, "best")
    peers = (f"{name} {_errors_and_time(build(circuit), events, flips)}" for name, build in _peers(path.stem).items())
    return {
        "Circuit": f"`{path.stem}`",
        "Shots": f"{len(events):,}",
        "`auto`": f"`{default.name}` {_errors_and_time(default.decode, events, flips)}",
        "`best`": _errors_and_time(best.decode, events, flips),
        "Peers, with the true model": ", ".join(peers),
        "In sinter": _in_sinter(circuit),
    }


def run() -> Iterator[dict[str, str]]:
    for name in SHOTS:
        path = data(f"circuits/{name}.stim")
        if path is not None:
            with tempfile.TemporaryDirectory() as folder:
                yield _row(path, Path(folder))
