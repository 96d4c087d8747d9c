"""Each model with each decoder, on experiments in the layout of Google's Sycamore data.

    python -m benchmarks.hardware FOLDER

FOLDER is one experiment, or holds several. Every model is fitted on the even shots and scored on
the odd ones, and then the reverse.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import stim
from numpy.typing import NDArray

import demfit

Bits = NDArray[np.bool_]
DECODERS = {
    "matching": ("matching", None),
    "gamma 1": ("correlated", 1.0),
    "correlated": ("correlated", None),
    "best": ("best", None),
}
_PUBLISHED = ("pij_from_even_for_odd.dem", "pij_from_odd_for_even.dem")


def _models(
    folder: Path, circuit: stim.Circuit, shots: Bits, half: int
) -> Iterator[tuple[str, stim.Circuit | stim.DetectorErrorModel]]:
    if (folder / _PUBLISHED[half]).exists():
        yield "Google's", stim.DetectorErrorModel.from_file(folder / _PUBLISHED[half])
    yield "template", circuit
    yield "formula", demfit.fit(circuit, shots, method="formula").to_dem()
    yield "regularized", demfit.fit(circuit, shots).to_dem()
    yield "regularized, 1,000 shots", demfit.fit(circuit, shots[:1000]).to_dem()


def _failures(folder: Path, decoders: list[str]) -> dict[tuple[str, str], Bits]:
    """For each (model, decoder), whether each shot was decoded wrong."""
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    shots = demfit.read_shots(folder / "detection_events.b8", circuit.num_detectors)
    flips = demfit.read_shots(min(folder.glob("obs_flips_actual.*")), circuit.num_observables)
    wrong: dict[tuple[str, str], Bits] = defaultdict(lambda: np.zeros(len(shots), np.bool_))
    seconds = []
    for half in (0, 1):
        scored = slice(1 - half, None, 2)
        for name, model in _models(folder, circuit, shots[half::2], half):
            for label in decoders:
                decoder_name, gamma = DECODERS[label]
                decoder = demfit.Decoder(model, decoder_name, gamma=gamma)
                start = time.process_time()
                predicted = decoder.decode(shots[scored])
                if label == "best":
                    seconds.append((time.process_time() - start) / len(predicted))
                wrong[name, label][scored] = (predicted != flips[scored]).any(axis=1)
    for path in sorted(folder.glob("obs_flips_predicted_by_*")):
        label = path.stem.removeprefix("obs_flips_predicted_by_").replace("_", " ")
        wrong["published", label] = (demfit.read_shots(path, circuit.num_observables) != flips).any(axis=1)
    ours = ", ".join(f"{label} {wrong['regularized', label].sum():,}" for label in decoders)
    speed = f"; best takes {1e3 * np.mean(seconds):.2f} ms a shot and core" if seconds else ""
    print(f"- {folder.name}: {ours}{speed}", flush=True)
    return wrong


def _change(ours: Bits, theirs: Bits) -> str:
    gain = demfit.paired_score(ours, theirs, np.zeros_like(ours)).fidelity_gain
    return "" if ours is theirs else f"{-gain.value * len(ours):+,.0f} ± {(gain.high - gain.value) * len(ours):,.0f}"


def _report(wrong: dict[tuple[str, str], Bits], decoders: list[str]) -> None:
    models = list(dict.fromkeys(model for model, _ in wrong if model != "published"))
    for title, cell in (
        (
            "Logical errors (on the odd shots alone)",
            lambda m, d: f"{wrong[m, d].sum():,} ({wrong[m, d][1::2].sum():,})",
        ),
        (f"From the model: against {models[0]}, same decoder", lambda m, d: _change(wrong[m, d], wrong[models[0], d])),
        (
            f"From the decoder: against {decoders[0]}, same model",
            lambda m, d: _change(wrong[m, d], wrong[m, decoders[0]]),
        ),
    ):
        print(f"\n{title}\n\n| Model | {' | '.join(decoders)} |\n|---|{'---|' * len(decoders)}")
        for model in models:
            print(f"| {model} | {' | '.join(cell(model, decoder) for decoder in decoders)} |")  # type: ignore[no-untyped-call]
    print(
        "\n| Published predictions | Logical errors (odd) | Regularized with "
        f"{decoders[-1]}, against that |\n|---|---|---|"
    )
    for (model, label), theirs in wrong.items():
        if model == "published":
            print(
                f"| {label} | {theirs.sum():,} ({theirs[1::2].sum():,}) | "
                f"{_change(wrong['regularized', decoders[-1]], theirs)} |"
            )
    print("\nIntervals are paired, at 95%.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hardware", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--decoders", nargs="+", choices=list(DECODERS), default=list(DECODERS))
    parser.add_argument("--skip", default="_r01_", help="leave out experiments with this in their name")
    options = parser.parse_args()
    folders = sorted(path.parent for path in options.folder.rglob("circuit_noisy.stim"))
    folders = [
        folder for folder in folders if folder == options.folder or not (options.skip and options.skip in folder.name)
    ]
    if not folders:
        parser.error(f"{options.folder} has no experiment with a circuit_noisy.stim")
    with warnings.catch_warnings(action="ignore", category=demfit.DemfitWarning):
        results = [_failures(folder, options.decoders) for folder in folders]
    shared = [key for key in results[0] if all(key in result for result in results)]
    _report({key: np.concatenate([result[key] for result in results]) for key in shared}, options.decoders)


if __name__ == "__main__":
    main()
