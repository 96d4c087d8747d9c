"""Writing a noise model as a file that `reading` takes."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from demfit.support.settings import FORMAT_VERSION


def noise_text(table: Mapping[str, Any], comment: str) -> str:
    """The TOML of a noise model's keys, under a line of comment."""
    return f"# {comment}\n{tomli_w.dumps({'format_version': FORMAT_VERSION, **table})}"
