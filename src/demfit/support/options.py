"""Naming an option in a message as its reader knows it: an argument in Python, a flag on the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
