import os
import sys
import time

import numpy as np
import pytest

from demfit.decoding.compiled import OnAllCores, predict
from demfit.shots.streams import rechunk

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it forks on Linux alone")
EVENTS = np.arange(600, dtype=np.uint8)[:, None]


class Slow:
    """Echoes each shot, and says whether another process did that."""

    batch = 50
    method = "echo"

    def __init__(self, in_a_helper=lambda: None):
        self.parent = os.getpid()
        self.in_a_helper = in_a_helper

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        time.sleep(0.0005 * len(events))
        is_helper = os.getpid() != self.parent
        if is_helper:
            self.in_a_helper()
        return np.hstack([events, np.full_like(events, is_helper)])


def decode(predictor):
    parallel = OnAllCores(predictor)
    return np.concatenate([predict(parallel, events) for events in rechunk([EVENTS], lambda: parallel.batch)])


@pytest.mark.parametrize("threads", [1, 3])
def test_helpers_share_the_shots_and_keep_their_order(monkeypatch, threads):
    monkeypatch.setenv("DEMFIT_THREADS", str(threads))
    found = decode(Slow())
    np.testing.assert_array_equal(found[:, :1], EVENTS)
    assert found[:, 1].any() == (threads > 1)


@pytest.mark.parametrize("failure", [lambda: os._exit(9), lambda: 1 / 0])
def test_the_shots_of_a_helper_that_fails_are_decoded_again(monkeypatch, failure):
    monkeypatch.setenv("DEMFIT_THREADS", "2")
    np.testing.assert_array_equal(decode(Slow(failure)), np.hstack([EVENTS, 0 * EVENTS]))
