"""What a result was computed with."""

import platform
from importlib import metadata

from demfit import __version__

_PACKAGES = ("stim", "pymatching", "sinter", "numpy", "scipy", "numba")


def versions() -> dict[str, str]:
    """The versions of demfit, Python and the packages that results depend on."""
    return {"demfit": __version__, "python": platform.python_version()} | {n: metadata.version(n) for n in _PACKAGES}
