"""Compiled loops, and the threads that run them.

Kernels release the GIL and run on ordinary threads, so they need no threading runtime. Call each kernel with one set
of argument types only: numba's disk cache can mix up two specializations that several processes compile at once.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

from demfit.support import kernel_cache
from demfit.support.machine import thread_count

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_SETTING_UP = threading.Lock()


class _Kernel:
    """Compiles on first use. The cache only saves time, so whatever goes wrong with it, the kernel does without."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Any = None
        self._folder: Path | None = None
        self._sealed_versions = 0

    @property
    def stats(self) -> Any:
        """numba's count of hits and misses in the cache."""
        return self._compiled.stats

    def _set_up(self) -> None:
        settings: Any = numba.config
        usual_folder = settings.CACHE_DIR
        try:
            self._folder = kernel_cache.folder_for(self._function)
            settings.CACHE_DIR = str(self._folder)
            self._compiled = numba.njit(cache=True, **_OPTIONS)(self._function)
        except Exception:
            self._folder = None
            self._compiled = numba.njit(**_OPTIONS)(self._function)
        finally:
            settings.CACHE_DIR = usual_folder

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with _SETTING_UP:
                if self._compiled is None:
                    self._set_up()
        compiled, folder = self._compiled, self._folder
        try:
            result = compiled(*arguments)
        except Exception:  # If it was not the cache's, it comes again.
            self._folder = None
            self._compiled = numba.njit(**_OPTIONS)(self._function)
            return self._compiled(*arguments)
        if folder and len(compiled.overloads) > self._sealed_versions:
            self._sealed_versions = len(compiled.overloads)
            kernel_cache.seal(folder)
        return result


def kernel(function: Function) -> Function:
    """A compiled function that Python calls. Its machine code is kept on disk."""
    return cast(Function, _Kernel(function))


def inner_kernel(function: Function) -> Function:
    """A compiled function that kernels call. It becomes part of their machine code."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def light_kernel(function: Function) -> Function:
    """An `inner_kernel` that makes no array. A call, or counting references, would cost more than its work."""
    options: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def _emit_popcount(_typing_context: Any, word: Any) -> Any:
    """Tells numba to count the set bits of a word with the processor's own instruction."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return word(word), generate


popcount: Any = intrinsic(_emit_popcount)


def in_parallel(work: Callable[[int, int], object], size: int, *, grain: int = 1) -> None:
    """Calls `work(start, stop)` on slices of `range(size)`, each of about `grain` items or more."""
    parts = max(1, min(thread_count(), size // max(grain, 1)))
    edges = [size * part // parts for part in range(parts + 1)]
    with ThreadPoolExecutor(parts) as pool:
        others = [pool.submit(work, start, stop) for start, stop in zip(edges[1:-1], edges[2:])]
        work(edges[0], edges[1])
        for other in others:
            other.result()
