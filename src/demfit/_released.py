"""The modules that held public names in earlier releases. Importing a public name from one of them still works."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGES = ("calibration", "evaluation", "training")
_MODULES = (
    "calibration.calibration",
    "calibration.result",
    "decoding.predictions",
    "decoding.scores",
    "diagnostics.catalogue",
    "diagnostics.validation",
    "evaluation.comparison",
    "evaluation.per_round",
    "evaluation.scorecard",
    "evaluation.scores",
    "evaluation.studies",
    "evaluation.validation",
    "jobs.calibrate",
    "jobs.score",
    "jobs.train",
    "simulation.batches",
    "support.staging",
    "support.versions",
    "training.trained",
)


def _public(module: str, name: str) -> object:
    package = sys.modules["demfit"]
    if name not in package.__all__:
        raise AttributeError(f"{module} has moved, and {name!r} is not public. Use the names in `demfit` itself.")
    return getattr(package, name)


class ReleasedModules:
    """A finder and loader for `sys.meta_path`. Each of its modules passes on the names of `demfit` itself."""

    def find_spec(self, name: str, _path: Sequence[str] | None, _target: object = None) -> ModuleSpec | None:
        top, _, rest = name.partition(".")
        if top != "demfit" or rest not in (*_PACKAGES, *_MODULES):
            return None
        return ModuleSpec(name, self, is_package=rest in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_public, module.__name__)
