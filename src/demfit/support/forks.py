"""Helper processes, for decoders that hold Python's lock.

A fork needs no start-up and no pickling, and a script needs no `if __name__ == "__main__"` for it. But it inherits the
locks that other threads hold, and could wait for them forever. So a process with a second thread never forks.
"""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from demfit.support.machine import thread_count


def usable_cores() -> int:
    """One where a fork is not safe, and in a worker process such as sinter's, whose siblings fill the cores."""
    is_alone = multiprocessing.parent_process() is None and threading.active_count() == 1
    return thread_count() if is_alone and sys.platform == "linux" else 1


@contextmanager
def helpers(count: int, work: Callable[[int], None]) -> Iterator[None]:
    """Runs `work(1)` to `work(count)` beside the block, and waits for them. A helper that fails is silent."""
    processes = []
    try:
        # Python also warns of the idle threads of linear algebra, which stop by themselves for a fork.
        with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            for number in range(1, count + 1):
                process = os.fork()
                if process == 0:
                    try:
                        work(number)
                    finally:
                        os._exit(0)
                processes.append(process)
        yield
    except BaseException:
        for process in processes:
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        raise
    finally:
        for process in processes:
            with suppress(ChildProcessError):
                os.waitpid(process, 0)
