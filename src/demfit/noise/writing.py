"""Writing a noise model as a file that `reading` takes."""

from collections.abc import Mapping
from typing import Any

import tomli_w

from demfit.support.settings import FORMAT_VERSION


def noise_text(table: Mapping[str, Any], comment: str) -> str:
    """The TOML of a noise model's keys, under a line of comment."""
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **table})
    # These can only be in quoted names. Unescaped, reading would take them for an editor's stand-ins for a space.
    escaped = (c if c.isprintable() or c == "\n" else f"\\U{ord(c):08X}" for c in text)
    return f"# {comment}\n{''.join(escaped)}"
