"""The result of a job that can run to its end and still fail."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Outcome:
    """The lines to print, and whether the verdict was FAIL or a part of the work was lost."""

    lines: list[str]
    failed: bool = False
