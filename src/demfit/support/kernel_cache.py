"""A folder for each kernel's machine code, in which numba's own cache is safe.

numba notices a change in a kernel's file, but not in a constant that it imports. And its index and its code can get out
of step, on a full disk or when two kinds of processor write at once. So the folder's name is a hash of all that the
code depends on. Whatever is in it is then the right code, if it is whole, and a checksum shows that.
"""

import hashlib
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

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
    own_cache = f"{os.environ.get('XDG_CACHE_HOME') or '~/.cache'}/demfit"
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(source.parent / "__pycache__"), own_cache)):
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
