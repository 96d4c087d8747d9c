"""Learn a quantum error correction experiment's error model from its syndrome data.

The names in `__init__.pyi` and in `demfit.plots` are the public interface; docs/api.md lists them.
Other modules, and names with a leading underscore, may change. Each name is imported on first use,
which keeps `import demfit` quick.
"""

import sys

import lazy_loader

from demfit._released import ReleasedModules

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("plots")  # `from demfit import *` should not load matplotlib.
sys.meta_path.append(ReleasedModules())
