"""Making the page of a fit in a helper process, which loads matplotlib while the fit runs."""

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from demfit.support.forks import helpers, usable_cores

PageMaker = Callable[..., str]
"""As `contents.page`."""


def page_here(*arguments: Any) -> str:
    """The `PageMaker` without a helper."""
    from demfit.report.contents import page

    return page(*arguments)


@contextmanager
def page_maker(*, wanted: bool) -> Iterator[PageMaker | None]:
    """Yields a function to call at most once, or None if no page is `wanted`.

    If the helper fails, the page is made in this process, so that any error shows.
    """
    if not wanted or usable_cores() == 1:
        yield page_here if wanted else None
        return
    ours, theirs = multiprocessing.Pipe()

    def serve(_number: int) -> None:
        ours.close()  # So that the helper ends when this process closes its end, or dies.
        from demfit.report import contents, pictures

        pictures.png(lambda ax: ax.set_xlabel("The first plot loads the fonts."))
        theirs.send(contents.page(*theirs.recv()))

    def page_by_helper(*arguments: Any) -> str:
        with suppress(EOFError, OSError):
            ours.send(arguments)
            return str(ours.recv())
        return page_here(*arguments)

    with helpers(1, serve), ours:
        theirs.close()
        yield page_by_helper
