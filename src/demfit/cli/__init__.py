"""The `demfit` command. Heavy modules are imported inside commands, so that help comes at once."""

import codecs
import gc
import glob
import io
import os
import sys
import warnings

from demfit.support.errors import DemfitWarning, InputError, NoteWarning, command_line
from demfit.support.plugins import users_traceback
from demfit.support.progress import show_progress
from demfit.support.writing import cleaning_up_on_kill

# --- Printing on terminals that lack some characters.


_IN_ASCII = {"\N{PLUS-MINUS SIGN}": "+/-", "\N{HORIZONTAL ELLIPSIS}": "..."}


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _IN_ASCII.get(character, escaped), error.start + 1


def print_any_character() -> None:
    """Makes standard output and error spell in ASCII what their encoding lacks."""
    codecs.register_error("demfit-ascii", _spell_in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="demfit-ascii")


# --- The `demfit` command. Heavy modules are imported inside commands, so that help comes at once.


_TAKE_MANY = ("--dets", "--measurements", "--registers", "--sweep", "--obs", "--keep", "--counts")
_NO_INPUT_FILES = ("--out", "--set", "--registers")
_BAD_INPUT = 2  # The exit code, as for a wrong flag.
_ALLOCATIONS_PER_COLLECTION = 200_000  # Python's own is 700.


def _with_wildcards_expanded(arguments: list[str]) -> list[str]:
    """Windows' shells leave that to the program. It applies where an argument is an input, and names no file itself."""
    result: list[str] = []
    option = ""
    for argument in arguments:
        name, equals, value = argument.partition("=") if argument.startswith("--") else ("", "", argument)
        is_value_of_option = bool(equals or (result and result[-1] == option))
        option = name or option
        is_input = not (is_value_of_option and option in _NO_INPUT_FILES)
        has_wildcard = is_input and any(sign in value for sign in "*?") and not os.path.lexists(value)
        matches = sorted(glob.glob(value.replace("[", "[[]"))) if has_wildcard else []  # noqa: PTH207
        result += [name + equals + matches[0], *matches[1:]] if matches else [argument]
    return result


def _spread(arguments: list[str]) -> list[str]:
    """Repeats an option before each of its values, which is the only form that typer knows.

    >>> _spread(["--dets", "a", "b", "--out", "c"])
    ['--dets', 'a', '--dets', 'b', '--out', 'c']
    """
    result: list[str] = []
    option = None
    for argument in arguments:
        if argument.startswith("--"):
            option = argument.partition("=")[0]
        elif option in _TAKE_MANY and result[-1] != option:
            result.append(option)
        result.append(argument)
    return result


def _print_warning(message: Warning | str, *_origin: object, **_destination: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def run(arguments: list[str]) -> None:
    """Exits with 0 on success, and with 2 and one message on bad input."""
    from demfit.cli.commands import app

    print_any_character()
    try:
        with show_progress(), command_line(), cleaning_up_on_kill(), warnings.catch_warnings():
            warnings.showwarning = _print_warning
            warnings.simplefilter("default", DemfitWarning)
            warnings.simplefilter("ignore", NoteWarning)
            app(_spread(_with_wildcards_expanded(arguments)), prog_name="demfit")
    except Exception as error:
        in_users_code = users_traceback(error)
        if in_users_code:
            print(in_users_code, file=sys.stderr)
        if isinstance(error, InputError):
            print(f"Error: {error}", file=sys.stderr)
        elif isinstance(error, MemoryError):
            print("Error: out of memory. Use a smaller circuit or fewer signatures.", file=sys.stderr)
        elif not in_users_code:
            raise
        sys.exit(_BAD_INPUT)


def main() -> None:
    """The entry point. It collects garbage rarely: among numba's many objects, that is a third of a short run."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        run(sys.argv[1:])
    finally:
        gc.freeze()
