"""The text of error models."""

import numpy as np
import stim

from demfit.dem import signatures as sig
from demfit.dem.table import Mechanisms, parse_errors


def numbered_errors(dem: stim.DetectorErrorModel, probability: float, count: int) -> Mechanisms:
    """What each of `count` errors flips, from a flat model in which each has its number as its tag.

    All have the same `probability`, which must be exact in binary so that stim prints it as Python does.
    An error that the model lacks flips nothing.
    """
    # The number takes the place of the probability, to be read by the usual parser.
    found = parse_errors(str(dem).replace("error[", "error(").replace(f"]({probability})", ")"))[0]
    index = sig.find(sig.scramble(found.p.astype(np.int64)), sig.scramble(np.arange(count)))
    nothing = np.full((1, 1), -1, np.int32)
    return found.join(Mechanisms(nothing, nothing, np.zeros(1))).take(index)
