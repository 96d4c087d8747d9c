"""How a result shows itself, when it is printed and in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from demfit.report.page import Draw


class Shown:
    """A result whose `repr` is one line. Printing it gives its verdict, and a notebook adds its main plot."""

    def _lines(self) -> Sequence[str]:
        """The verdict, in sentences."""
        return [repr(self)]

    def _main_plot(self) -> Draw | None:
        """What draws the main plot on some axes, if there is one."""
        return None

    def __str__(self) -> str:
        return "\n".join(self._lines() or [repr(self)])

    def _repr_html_(self) -> str:
        from demfit.report.page import notebook_view  # It loads matplotlib.

        return str(notebook_view(type(self).__name__, self._lines() or [repr(self)], self._main_plot()))
