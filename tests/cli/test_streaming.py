"""The peak of what Python and NumPy allocate does not grow with the shots."""

import subprocess
import tracemalloc

import numpy as np
import pytest
import stim

import demfit
from demfit.shots.writers import write_shots

CIRCUIT = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=1, before_round_data_depolarization=0.05)


def peak(cli, *arguments):
    tracemalloc.start()
    try:
        printed = cli(*arguments)
        return tracemalloc.get_traced_memory()[1], printed
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("options", "tiles", "sizes", "allowed"),
    [
        ([], 32, (300_000, 3_000_000), 1_500_000),  # Keeping the flips would add 2,700,000 bytes.
        (["--decoder", "best", "--probabilities", "p.npy"], 1, (70_000, 120_000), 200_000),  # Probabilities: 400,000.
    ],
)
def test_decode_holds_one_batch(cli, tmp_path, monkeypatch, options, tiles, sizes, allowed):
    """The slow decoder gets short chunks and batches, so that fewer shots fill several."""
    monkeypatch.setattr("demfit.shots.layout._MOST_TILES", tiles)
    monkeypatch.setenv("DEMFIT_THREADS", "2")

    def write_from_a_new_peak(*arguments, **keywords):  # That of reading the circuit would hide the shots.
        tracemalloc.reset_peak()
        write_shots(*arguments, **keywords)

    monkeypatch.setattr("demfit.jobs.decode.write_shots", write_from_a_new_peak)
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("c.stim")
    peaks = []
    for shots in (1000, *sizes):  # The first loads the code.
        events, flips = CIRCUIT.compile_detector_sampler(seed=0).sample(
            shots, separate_observables=True, bit_packed=True
        )
        events.tofile("d.b8")
        flips.tofile("o.b8")
        used, printed = peak(
            cli, "decode", "--circuit", "c.stim", "--dets", "d.b8", "--obs", "o.b8", "--out", "f.npy", *options
        )
        peaks.append(used)
    assert peaks[2] < peaks[1] + allowed
    assert f"Logical errors: {(np.load('f.npy') != flips).sum()} of {shots}" in printed
    if options:
        first = demfit.Decoder(CIRCUIT, "best").decode_with_probabilities(events[-500:], bit_packed=True)
        assert np.array_equal(np.load("p.npy")[-500:], first.p_wrong)


def test_validate_holds_one_batch(cli, tmp_path):
    options = ["validate", "--rounds", 3, "--no-report", "--out", tmp_path, "--shots"]
    peaks = [
        peak(cli, *options, shots)[0] for shots in (1000, 1_200_000, 4_000_000)
    ]  # Bursts are sought in 2^20 shots.
    assert peaks[2] < peaks[1] + 4_000_000  # Keeping the events would add 8,400,000.


@pytest.mark.parametrize("piped", ["--dets", "--measurements", "--keep"])
def test_a_pipe_that_is_needed_twice_gives_what_its_file_gives(cli, tmp_path, monkeypatch, piped):
    """The shots are several chunks, which two readers of one pipe would share out between them."""
    monkeypatch.chdir(tmp_path)
    CIRCUIT.to_file("c.stim")
    shots = 1 << 18
    CIRCUIT.compile_detector_sampler(seed=0).sample_write(shots, filepath="dets", format="b8", append_observables=True)
    CIRCUIT.compile_sampler(seed=0).sample_write(shots, filepath="measurements", format="b8")
    (np.arange(shots) % 3 > 0).tofile("keep")
    flags = (
        ["--measurements", "measurements"]
        if piped == "--measurements"
        else ["--dets", "dets", "--appended-observables"]
    )
    arguments = ["decode", "--circuit", "c.stim", *flags, "--keep", "keep", "--format", "b8", "--out", "f.b8"]
    expected = cli(*arguments).splitlines()[-1]
    assert "of 174762 shots" in expected
    with subprocess.Popen(["cat", piped[2:]], stdout=subprocess.PIPE) as source:
        arguments[arguments.index(piped) + 1] = f"/dev/fd/{source.stdout.fileno()}"
        assert cli(*arguments).splitlines()[-1] == expected
