"""numba's disk cache, made safe on full disks and against damaged files.

The cache only saves time. So whatever goes wrong with it, the kernel is compiled afresh.
"""

# numba's cache classes have no annotations.
# mypy: disable-error-code=no-untyped-call

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize
from numba.core.runtime.nrt import rtsys


class _Checksummed(caching.CompileResultCacheImpl):
    """Stores a checksum with the machine code, which would crash the process if it were loaded damaged."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"checked-{super().get_filename_base(fullname, abiflags)}"

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(cres))
        return zlib.crc32(content), content

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            raise ValueError("The cached kernel is damaged.")
        return super().rebuild(target_context, pickle.loads(content))


class ForgivingCache(caching.FunctionCache):
    """Takes a file that can't be read for a miss, and does without one that can't be written."""

    _impl_class: Any = _Checksummed

    def _load(self, sig: Any, target_context: Any) -> Any:
        return super().load_overload(sig, target_context)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load(sig, target_context)
        except Exception:  # Unpickling damaged bytes can raise any exception.
            with suppress(OSError):
                self.flush()  # Empties the index, so that the next save mends the cache.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # Saving also reads the index, which may be damaged and read-only.
            super().save_overload(sig, data)


class ArrayCodeCache(ForgivingCache):
    """For code that calls nothing of numba's but its memory runtime.

    numba would first load all that it needs to compile, which takes a fifth of a short fit.
    """

    def _load(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)
