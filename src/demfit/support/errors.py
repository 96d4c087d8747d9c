"""The package's one exception and one warning."""

import difflib
from collections.abc import Iterable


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
