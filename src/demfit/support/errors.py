"""What demfit says to its user: its one exception, its warning, notes, and how these name an option."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum

# --- The package's one exception and one warning.


class InputError(ValueError):
    """Bad input. The message names the input, the cause and the cure."""


class DemfitWarning(UserWarning):
    """The work was done, with a caveat that the caller should read."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones.

    >>> suggest("gama", ["gamma", "seed"])
    "Did you mean 'gamma'? Choose from: gamma, seed."
    """
    options = list(known)
    close = difflib.get_close_matches(name, options, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}Choose from: {', '.join(options)}."


def check_choice(what: str, value: str, known: Iterable[str]) -> None:
    """Refuses a `value` that is not among the `known` ones. `what` names it in the message."""
    options = list(known)
    if value not in options:
        raise InputError(f"Unknown {what} {value!r}. {suggest(str(value), options)}")


def first_lines(error: BaseException, count: int = 2) -> str:
    """The start of another library's message, on one line."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return " ".join(lines[:count])[:300].rstrip(".")


# --- Caveats on a result.


class Severity(Enum):
    """How much a caveat matters. The value is the word that a command prints before it."""

    NOTE = "Note"  # The result is sound, and this says how it was made.
    WARNING = "Warning"  # Some of the result can't be used as it is.


class NoteWarning(DemfitWarning):
    """A warning that the result also carries as a note. A command prints only the note."""


class Note(str):
    """A sentence with a severity. To a caller it is a plain string."""

    severity: Severity

    def __new__(cls, text: str, severity: Severity = Severity.NOTE) -> "Note":
        note = super().__new__(cls, text)
        note.severity = severity
        return note


# --- Naming an option in a message as its reader knows it: an argument in Python, a flag on the command line.


_on_command_line = ContextVar("on_command_line", default=False)
_validating = ContextVar("validating", default=False)


@contextmanager
def command_line() -> Iterator[None]:
    """Inside this block, messages name flags."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


@contextmanager
def validating() -> Iterator[None]:
    """Inside this block the shots are simulated, so that advice must do without files and masks."""
    token = _validating.set(True)
    try:
        yield
    finally:
        _validating.reset(token)


def is_validating() -> bool:
    return _validating.get()


def command(name: str) -> str:
    """A command, or the function that does its work in Python.

    >>> command("calibrate")
    '`demfit.calibrate`'
    """
    if name == "calibrate" and _on_command_line.get() and is_validating():
        return option("calibrate", True)
    return f"`demfit {name}`" if _on_command_line.get() else f"`demfit.{name}`"


def option(name: str, value: object = None, *, flag: str | None = None) -> str:
    """An option, with a value if one is given. The flag is the argument's name unless `flag` says otherwise.

    >>> option("signatures", "discover"), option("keep")
    ('signatures="discover"', 'keep=')
    >>> with command_line():
    ...     option("drift_block", 4096), option("appended_observables", True)
    ('--drift-block 4096', '--appended-observables')
    """
    if _on_command_line.get():
        flag = flag or "--" + name.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {value}"
    if value is None:
        return f"{name}="
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"


def worded(*, python: str, command: str) -> str:
    """One of two wordings, where Python and the command line differ by more than an option's name."""
    return command if _on_command_line.get() else python


# --- Small pieces of sentences.


def listing(items: list[str], total: int | None = None) -> str:
    """Some items, and how many more of `total` there are.

    >>> listing(["a", "b"], 5), listing(["a", "b", "c"])
    ('a; b; and 3 more', 'a; b; c')
    """
    more = (total or len(items)) - len(items)
    return "; ".join(items) + (f"; and {more:,} more" if more else "")


def plural(noun: str, count: float) -> str:
    """The noun, with an s unless there is one of it."""
    return noun if count == 1 else f"{noun}s"
