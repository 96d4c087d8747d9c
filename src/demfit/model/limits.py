"""The sizes beyond which an input is refused, before any long work on it."""

import re

from demfit.support.errors import InputError

MAX_WEIGHT = 20
MAX_DETECTORS = 2_000_000
MAX_OBSERVABLES = 65_536
MAX_UNROLLED_LINES = 20_000_000
MAX_SUBSETS = 20_000_000

_BLOCK_EDGE = re.compile(r"^ *(?:repeat(?:\[.*\])? (\d+) \{|\})$", re.MULTILINE | re.IGNORECASE)


def check_count(source: object, what: str, count: int, limit: int, cure: str = "") -> None:
    if count > limit:
        cure = cure or "Use a smaller or shorter experiment."
        raise InputError(f"{source}: {count:,} {what}, and the limit is {limit:,}. {cure}")


def check_repetition(source: object, text: str) -> None:
    """Refuses stim's text of a circuit or model whose loops unroll to too many lines."""
    if "{" not in text:
        return
    repeats, lines, position = [1], 0, 0
    for edge in _BLOCK_EDGE.finditer(text):
        lines += repeats[-1] * text.count("\n", position, edge.start())
        position = edge.end()
        if edge[1]:
            repeats.append(repeats[-1] * int(edge[1]))
        else:
            repeats.pop()
    check_count(source, "lines once its repeat blocks are unrolled", lines, MAX_UNROLLED_LINES)
