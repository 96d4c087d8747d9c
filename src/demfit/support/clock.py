"""Processor time."""

import os
import time


def cpu_seconds() -> float:
    """Of all this process's threads, and of its child processes that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
