"""Compiled loops, and the threads that run them.

Kernels release the GIL and run on ordinary threads, so they are safe after a fork and need no
threading runtime. Call each kernel with one set of argument types only: numba's disk cache can mix
up two specializations that several processes compile at the same moment.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

from demfit.support.kernel_cache import ArrayCodeCache, ForgivingCache

Function = TypeVar("Function", bound=Callable[..., Any])


def _cached(function: Function, cache_class: type[ForgivingCache]) -> Function:
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # Nowhere to write: compile in every process.
        # This is what numba's cache=True does, with its own class.
        compiled._cache = cache_class(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compiles on first use, and caches beside the source or else in the user's cache folder."""
    return _cached(function, ForgivingCache)


def array_kernel(function: Function) -> Function:
    """A `kernel` of plain loops over arrays, without lists, hashing or random numbers. It loads faster."""
    return _cached(function, ArrayCodeCache)


def light_kernel(function: Function) -> Function:
    """A step of a kernel that makes no array. A call, or counting references, would cost more than its work."""
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def _emit_popcount(_typing_context: Any, word: Any) -> Any:
    """Tells numba to count the set bits of a word with the processor's own instruction."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return word(word), generate


popcount: Any = intrinsic(_emit_popcount)


def thread_count() -> int:
    """The cores that this process may use, or DEMFIT_THREADS."""
    setting = os.environ.get("DEMFIT_THREADS", "")
    if setting.isdigit():
        return max(1, int(setting))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")  # Not every cluster binds a job to its cores.
    if granted.isdigit():
        cores = min(cores, max(1, int(granted)))
    return cores


@cache
def _pool(_process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads)


def in_parallel(work: Callable[[int, int], object], size: int, *, grain: int = 1) -> None:
    """Calls `work(start, stop)` on slices of `range(size)`, each of about `grain` items or more."""
    threads = thread_count()
    parts = max(1, min(threads, size // max(grain, 1)))
    edges = [size * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid(), threads)
    others = [pool.submit(work, start, stop) for start, stop in zip(edges[1:-1], edges[2:])]
    work(edges[0], edges[1])
    for other in others:
        other.result()
