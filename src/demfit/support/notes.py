"""Caveats on a result."""

from enum import Enum

from demfit.support.errors import DemfitWarning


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
