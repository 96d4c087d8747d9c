"""Environment variables for the programs that demfit starts."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


def _assign(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def changed_environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Sets variables inside the block, for libraries that start programs but take no `env`. None unsets one."""
    before = {name: os.environ.get(name) for name in changes}
    _assign(changes)
    try:
        yield
    finally:
        _assign(before)
