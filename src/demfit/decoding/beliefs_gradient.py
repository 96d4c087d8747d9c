"""How the result of belief propagation depends on each error's prior, by undoing its updates in reverse order.

Take any function F of the edges' final messages, and write d(x) = dF / d ln x. With the names of beliefs.py,
one update of a check c is undone by

    d(t(v))        = -2 (d(message(c, v)) + d(belief(v))) / (1 - t(v)^2)      here d is by t itself, not ln t
    d(bias(u))     = the sum over v other than u of d(t(v)) * t(v) / bias(u)   also by the bias itself
    d(incoming(u)) = d(belief(u)) - d(bias(u)) (1 - bias(u)^2) / 2

after which d(belief(u)) = d(incoming(u)) and d(message(c, u)) = -d(incoming(u)). A bias may be zero, so the
second line is built from running products, without dividing.
"""

import numpy as np

from demfit.decoding.groups import GROUP
from demfit.support.arrays import Floats, Ints
from demfit.support.kernels import kernel


@kernel
def undo_pass(bounds: Ints, variable: Ints, sign: Floats, biases: Floats, d_belief: Floats, d_message: Floats) -> None:
    """The module's rule for one pass over all checks, for GROUP shots at once.

    Args:
        bounds, variable, sign: As the pass had them. The sign includes any constant factor on t.
        biases: Entry connection * GROUP + shot, as the pass recorded them.
        d_belief: Shape (variables, GROUP). Is updated.
        d_message: Entry connection * GROUP + shot. Is updated.
    """
    one = np.float32(1)
    half = np.float32(0.5)
    room = np.max(np.diff(bounds)) * GROUP
    d_own = np.empty(room, np.float32)
    d_t = np.empty(room, np.float32)
    before = np.empty(room, np.float32)  # The sign times the biases of the variables before k.
    after = np.empty(room, np.float32)
    from_before = np.empty(room, np.float32)  # The sum over v before k, without the biases after k.
    from_after = np.empty(room, np.float32)

    for check in range(len(bounds) - 2, -1, -1):
        first = bounds[check]
        degree = bounds[check + 1] - first
        last = (degree - 1) * GROUP
        bias = biases[first * GROUP :]
        d_sent = d_message[first * GROUP :]
        for k in range(degree):
            source = d_belief[variable[first + k]]
            target = d_own[k * GROUP :]
            for shot in range(GROUP):
                target[shot] = source[shot]

        # Unsigned indices spare numba's test for a negative one, which would stop the vectorizer.
        for shot in range(GROUP):
            before[shot] = sign[check, shot]
            after[last + shot] = one
            from_before[shot] = 0
            from_after[last + shot] = 0
        for i in range(last):
            before[np.uint64(i + GROUP)] = before[i] * bias[i]
        for i in range(last - 1, -1, -1):
            following = np.uint64(i + GROUP)
            after[np.uint64(i)] = after[following] * bias[following]
        for i in range(degree * GROUP):
            t = before[i] * after[i]
            d_t[i] = -(d_sent[i] + d_own[i]) / (half * (one - t) * (one + t))
        for i in range(last):
            from_before[np.uint64(i + GROUP)] = from_before[i] * bias[i] + d_t[i] * before[i]
        for i in range(last - 1, -1, -1):
            following = np.uint64(i + GROUP)
            from_after[np.uint64(i)] = from_after[following] * bias[following] + d_t[following] * after[following]

        for i in range(degree * GROUP):
            d_bias = from_before[i] * after[i] + from_after[i] * before[i]
            d_own[i] -= d_bias * half * (one - bias[i]) * (one + bias[i])
            d_sent[i] = -d_own[i]
        for k in range(degree):
            source = d_own[k * GROUP :]
            target = d_belief[variable[first + k]]
            for shot in range(GROUP):
                target[shot] = source[shot]
