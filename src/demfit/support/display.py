"""How a result shows itself, when it is printed and in a notebook."""

from importlib import import_module


class Shown:
    """A result whose `repr` is one line. Printing it adds its verdict, and a notebook its main plot too.

    The words and plots are those of the reports, which stand above every result. So they are looked up by name,
    and only when they are asked for. That also keeps matplotlib out of a program that shows nothing.
    """

    def __str__(self) -> str:
        return "\n".join(import_module("demfit.report.verdicts").lines(self) or [repr(self)])

    def _repr_html_(self) -> str:
        return str(import_module("demfit.report.notebook").view(self))
