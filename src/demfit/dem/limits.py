"""The sizes beyond which an input is refused, before any long work on it."""

import stim

from demfit.support.errors import InputError

MAX_WEIGHT = 20
MAX_DETECTORS = 2_000_000
MAX_OBSERVABLES = 65_536
MAX_UNROLLED_LINES = 20_000_000
MAX_SUBSETS = 20_000_000


def check_count(source: object, what: str, count: int, limit: int, cure: str = "") -> None:
    if count > limit:
        cure = cure or "Use a smaller or shorter experiment."
        raise InputError(f"{source}: {count:,} {what}, and the limit is {limit:,}. {cure}")


def unrolled_lines(block: stim.Circuit | stim.DetectorErrorModel) -> int:
    loops = [item for item in block if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock)]
    return len(block) - len(loops) + sum(loop.repeat_count * unrolled_lines(loop.body_copy()) for loop in loops)


def check_repetition(source: object, block: stim.Circuit | stim.DetectorErrorModel) -> None:
    """Refuses a circuit or model whose loops unroll to too many lines."""
    check_count(source, "lines once its repeat blocks are unrolled", unrolled_lines(block), MAX_UNROLLED_LINES)
