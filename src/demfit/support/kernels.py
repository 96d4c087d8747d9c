"""Compiled loops, and the threads that run them.

Kernels release the GIL and run on ordinary threads, so they need no threading runtime. Call each kernel with one set
of argument types only: numba's disk cache can mix up two specializations that several processes compile at once.
"""

import hashlib
import os
import re
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.extending import intrinsic

from demfit.support.machine import thread_count, user_cache

# --- A folder for each kernel's machine code, in which numba's own cache is safe.
#
# numba notices a change in a kernel's file, but not in a constant that it imports. And its index and its code can get
# out of step, on a full disk or when two kinds of processor write at once. So the folder's name is a hash of all that
# the code depends on. Whatever is in it is then the right code, if it is whole, and a checksum shows that.


_LIBRARY = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from demfit\.([\w.]+) import (.+)", re.MULTILINE)


@cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """(A file's text, the files of the library that it imports)."""
    text = path.read_bytes()
    imported = []
    for module, names in _IMPORT.findall(text.decode()):
        place = _LIBRARY.joinpath(*module.split("."))
        imported += [place.with_suffix(".py"), *(place / f"{name}.py" for name in re.findall(r"\w+", names))]
    return text, [file for file in imported if file.is_file()]


def _fingerprint(path: Path) -> str:
    """Of this processor, of numba, and of a file with all that it imports from the library, however indirectly."""
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_") and "CACHE" not in item[0])
    digest = hashlib.sha256(repr((processor, settings, numba.__version__)).encode())
    files = [path]
    for file in files:
        text, imported = _source(file)
        digest.update(text)
        files += [other for other in dict.fromkeys(imported) if other not in files]
    return digest.hexdigest()[:20]


def folder_for(function: Callable[..., Any]) -> Path:
    """Under NUMBA_CACHE_DIR, or beside the source, or in the user's cache. Raises OSError if none can be written."""
    source = Path(function.__code__.co_filename)
    name = f"{source.stem}.{function.__name__}-{_fingerprint(source)}"
    for root in filter(
        None, (os.environ.get("NUMBA_CACHE_DIR"), str(source.parent / "__pycache__"), str(user_cache()))
    ):
        with suppress(OSError):
            folder = Path(root, name).expanduser()
            if folder.is_dir() and os.access(folder, os.W_OK) and _checksum(folder) != _recorded(folder):
                shutil.rmtree(folder)  # Damaged machine code would crash the process.
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    raise OSError("There is no folder for compiled code.")


def _checksum(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.rglob("*.nb?")))).hexdigest()


def _recorded(folder: Path) -> str:
    return (folder / "checksum").read_text(errors="replace") if (folder / "checksum").is_file() else ""


def seal(folder: Path) -> None:
    """Records the checksum of what numba has written."""
    with suppress(OSError):
        if (checksum := _checksum(folder)) != _recorded(folder):
            (folder / "checksum").write_text(checksum)


# --- Compiled loops, and the threads that run them.


Function = TypeVar("Function", bound=Callable[..., Any])

Item = TypeVar("Item")
Result = TypeVar("Result")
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
            self._folder = folder_for(self._function)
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
            seal(folder)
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


def on_all_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The result for each item, in order. Meanwhile linear algebra keeps to one thread in each."""
    from threadpoolctl import threadpool_limits

    pool = ThreadPoolExecutor(thread_count())
    try:
        with threadpool_limits(1, "blas"):
            yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
