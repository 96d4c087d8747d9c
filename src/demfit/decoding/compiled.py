"""What a decoder is, once it is set up for one error model: sinter's `CompiledDecoder`.

demfit's own decoders have its one method, but don't inherit from it, because importing sinter takes most of a second.
"""

from __future__ import annotations

import mmap
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Protocol

import numpy as np

from demfit.report.shown import Shown
from demfit.report.style import BLUE, finish
from demfit.support.arrays import Bools, Floats, Packed
from demfit.support.machine import thread_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# --- What a decoder is, once it is set up for one error model: sinter's `CompiledDecoder`.


class CompiledDecoder(Protocol):
    """A decoder that is set up for one model. `Decoder` reads and checks the shots for it."""

    batch: int
    """The number of shots that it likes to get at once."""

    method: str
    """What it runs, in a few words for the output."""

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        """Each shot's observable flips from its detection events. Both have a row for each shot."""


def predict(decoder: CompiledDecoder, events: Packed) -> Packed:
    """The observable flips of some shots, by a compiled decoder."""
    return decoder.decode_shots_bit_packed(bit_packed_detection_event_data=events)


@dataclass(frozen=True, repr=False)
class Predictions(Shown):
    """What `Decoder.decode_with_probabilities` says about each shot.

    Attributes:
        flips: Bools of shape (shots, observables), as from `Decoder.decode`.
        p_wrong: Shape (shots,). The probability, under the decoder's model, that any of the shot's
            predicted flips is wrong: 1 - P(predicted outcome | events).
    """

    flips: Bools
    p_wrong: Floats

    def __repr__(self) -> str:
        return f"<Predictions for {len(self.flips):,} shots>"

    def _lines(self) -> Sequence[str]:
        expected = self.p_wrong.sum()
        return [f"Of {len(self.flips):,} shots, the decoder expects {expected:,.1f} to be wrong."]

    def _main_plot(self) -> Callable[[Axes], object] | None:
        return self._draw

    def _draw(self, ax: Axes) -> None:
        ax.hist(self.p_wrong, bins=50, color=BLUE)
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        finish(ax, "Stated probability of being wrong", "Shots")


# --- Helper processes, for decoders that hold Python's lock.
#
# A fork needs no start-up and no pickling, and a script needs no `if __name__ == "__main__"` for it. But it inherits
# the locks that other threads hold, and could wait for them forever. So a process with a second thread never forks.


def usable_cores() -> int:
    """One where a fork is not safe, and in a worker process such as sinter's, whose siblings fill the cores."""
    is_alone = multiprocessing.parent_process() is None and threading.active_count() == 1
    return thread_count() if is_alone and sys.platform == "linux" else 1


@contextmanager
def helpers(count: int, work: Callable[[int], None]) -> Iterator[None]:
    """Runs `work(1)` to `work(count)` beside the block, and waits for them. A helper that fails is silent."""
    processes = []
    try:
        # Python also warns of the idle threads of linear algebra, which stop by themselves for a fork.
        with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            for number in range(1, count + 1):
                process = os.fork()
                if process == 0:
                    try:
                        work(number)
                    finally:
                        os._exit(0)
                processes.append(process)
        yield
    except BaseException:
        for process in processes:
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        raise
    finally:
        for process in processes:
            with suppress(ChildProcessError):
                os.waitpid(process, 0)


# --- Spreading the shots over the cores, for decoders that hold Python's lock while they work.
#
# Each batch forks a helper process for every further core. They write into shared memory, and end with their batch.


_FIRST_BATCH = 64  # Decoded by this process alone, to learn how long a shot takes.
_BATCH_SECONDS = 1.5  # Short enough for progress to show, and long against a fork, which takes about 0.01 s.
_SECONDS_WORTH_A_FORK = 0.1
_LARGEST_BATCH = 1 << 17
_PIECES_PER_CORE = 8  # So that a core with easy shots takes over from one with hard ones.


class _Piece(IntEnum):
    WAITING = 0
    TAKEN = 1
    DONE = 2


def _shared_zeros(rows: int, columns: int) -> Packed:
    memory = mmap.mmap(-1, max(1, rows * columns))
    return np.frombuffer(memory, np.uint8, rows * columns).reshape(rows, columns)


class OnAllCores:
    """A `CompiledDecoder` that gives the same predictions as another, sooner. Its batches grow or shrink to suit."""

    def __init__(self, predictor: CompiledDecoder) -> None:
        self.predictor = predictor
        self.method = predictor.method
        self.batch = _FIRST_BATCH
        self._seconds_per_shot = 0.0
        self._flip_bytes = 0

    def _alone(self, events: Packed) -> Packed:
        size = self.predictor.batch
        start = time.perf_counter()
        flips = [predict(self.predictor, events[first : first + size]) for first in range(0, len(events), size)]
        self._seconds_per_shot = max(time.perf_counter() - start, 1e-9) / len(events)
        self._flip_bytes = flips[0].shape[1]
        return np.concatenate(flips)

    def _together(self, events: Packed, cores: int) -> Packed:
        pieces = min(len(events), _PIECES_PER_CORE * cores)
        bounds = [len(events) * piece // pieces for piece in range(pieces + 1)]
        flips = _shared_zeros(len(events), self._flip_bytes)
        state = _shared_zeros(1, pieces)[0]

        def decode(piece: int) -> None:
            state[piece] = _Piece.TAKEN  # Two cores may take one piece at the same moment. They write the same flips.
            shots = slice(bounds[piece], bounds[piece + 1])
            flips[shots] = self._alone(events[shots])
            state[piece] = _Piece.DONE

        def work(core: int) -> None:
            for piece in np.roll(np.arange(pieces), -(core * pieces // cores)).tolist():
                if state[piece] == _Piece.WAITING:
                    decode(piece)

        with helpers(cores - 1, work):
            work(0)
        for piece in np.flatnonzero(state != _Piece.DONE).tolist():  # If a helper met an error, it is raised here.
            decode(piece)
        return flips.copy()

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Packed) -> Packed:
        events = bit_packed_detection_event_data
        cores = usable_cores()
        if cores > 1 and len(events) * self._seconds_per_shot > _SECONDS_WORTH_A_FORK:
            flips = self._together(events, cores)
        else:
            flips = self._alone(events)
        self.batch = int(np.clip(cores * _BATCH_SECONDS / self._seconds_per_shot, _FIRST_BATCH, _LARGEST_BATCH))
        return flips
