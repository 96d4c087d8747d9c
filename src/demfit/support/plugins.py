"""Finding code by its name, `module:name`, and calling it.

That is how a user's code, and the lab, plug into the core.
"""

import importlib
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, reduce
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, TypeVar

from demfit.support.errors import InputError, first_lines
from demfit.support.reading import names_a_file

Result = TypeVar("Result")

_NAME = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*(:.*)?")
_BLAME = "That was raised in the "
_USERS_PART = re.compile(
    rf'^( *)  File "{re.escape(__file__)}", line \d+, in call\n(?:\1    .*\n)*((?:.*\n)*?\1{_BLAME}.*)', re.MULTILINE
)

_imported: dict[str, tuple[Path, bytes]] = {}
"""The user's modules that were imported here, each with its file and the text that it had then."""

_appended: list[str] = []


def from_lab(name: str) -> Any:
    """What `module:name` is in the package `lab`. Only this imports it, and only for work that needs it."""
    module, attribute = name.split(":")
    return getattr(importlib.import_module(f"demfit.lab.{module}"), attribute)


def names_code(name: object) -> bool:
    """Whether this is text of the form `module:name`, and no file.

    >>> names_code("my_noise:dephasing"), names_code("device"), names_code("C:/noise.toml")
    (True, False, False)
    """
    return isinstance(name, str) and bool(_NAME.fullmatch(name)) and not names_a_file(name)


def name_of(thing: object) -> str:
    """`module:name` for a function or a class, and that of its class for any other object. A name stays as it is."""
    if isinstance(thing, str):
        return thing
    if isinstance(thing, partial):
        return name_of(thing.func)
    named: Any = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}:{named.__qualname__}"


def call(what: str, name: str, function: Callable[..., Result], /, *arguments: Any, **keywords: Any) -> Result:
    """Calls a user's code. An exception keeps its type and its traceback, and gains a note: whose it was."""
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        error.add_note(f"{_BLAME}{what} {name}.")
        raise


def users_traceback(error: BaseException) -> str | None:
    """The part of a traceback that is in the user's code, and whose it was. None unless it comes from `call`.

    It is cut from the text, because that is all that a worker process passes on.
    """
    found = _USERS_PART.search("".join(traceback.format_exception(error)))
    if found is None:
        return None
    lines = [line.removeprefix(found[1]) for line in found[2].splitlines()]
    return "\n".join(["Traceback (most recent call last):", *lines])


@cache
def _library_folders() -> tuple[Path, ...]:
    places = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    return tuple(Path(place).resolve() for place in (*places, str(Path(__file__).parents[1])))


def is_users_file(path: str | None) -> bool:
    """Whether a module's file is a source file that is not part of Python, of demfit or of an installed package."""
    if not path or not path.endswith(".py"):
        return False
    place = Path(path).resolve()
    is_installed = {"site-packages", "dist-packages"} & set(place.parts)
    return not is_installed and not any(map(place.is_relative_to, _library_folders()))


def _users_file_of(module: str) -> Path | None:
    path = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    return Path(path) if path and is_users_file(path) else None


def _is_stale(module: str, wanted: str | None) -> bool:
    """Whether what Python has imported is an older text, or a module of this name from another folder."""
    present = _users_file_of(module)
    if wanted and present and present.resolve() != Path(wanted).resolve():
        return True
    try:
        return any(path.read_bytes() != text for path, text in _imported.values())
    except OSError:
        return True


def _keep_on_path(places: list[str]) -> None:
    """Moves them from the front of Python's path to its end, in the place of those of any earlier import.

    A function may import its neighbours only when it is called, but no file there may hide an installed package.
    """
    for place in (*places, *_appended):
        with suppress(ValueError):
            sys.path.remove(place)
    _appended[:] = [place for place in dict.fromkeys(places) if place not in sys.path]
    sys.path += _appended


def _import(module: str, folder: Path | None) -> Any:
    """Imports from the folder, the working directory or an installed package, in this order."""
    top = module.partition(".")[0]
    places = [str(place.resolve()) for place in (folder, Path()) if place is not None]
    importlib.invalidate_caches()  # The file may be newer than Python's listing of its folder.
    found = PathFinder.find_spec(top, places)
    if _is_stale(top, found.origin if found else None):
        namesakes = [name for name in sys.modules if name.partition(".")[0] == top and _users_file_of(name)]
        for name in [*_imported, *namesakes]:
            sys.modules.pop(name, None)
        _imported.clear()
    before = set(sys.modules)
    sys.path[:0] = places if found else []
    writes_none, sys.dont_write_bytecode = sys.dont_write_bytecode, True  # Byte code can outlive a quick edit.
    try:
        return importlib.import_module(module)
    finally:
        sys.dont_write_bytecode = writes_none
        if found:
            _keep_on_path(places)
        for name in set(sys.modules) - before:
            if path := _users_file_of(name):
                _imported[name] = path, path.read_bytes()


def load(what: str, name: str, folder: Path | None = None) -> Any:
    """The object that `module:name` stands for. `what` says in messages what it is meant to be."""
    module, attribute = name.split(":")[:2]
    try:
        found = call(what, name, _import, module, folder)
    except ImportError as error:
        is_missing = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        cure = "Write it as module:name, without .py, for a file beside the spec or in the working directory."
        raise InputError(
            f"The {what} {name!r} can't be loaded ({first_lines(error, 1)}). "
            + (f"{cure} Or install its package." if is_missing else "Install what it imports.")
        ) from (None if is_missing else error)
    try:
        return reduce(getattr, attribute.split("."), found)
    except AttributeError:
        source = getattr(found, "__file__", None) or module
        raise InputError(
            f"The {what} {name!r} can't be loaded: {source} has no {attribute!r}. Define it at the top level."
        ) from None
