import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[2] / "docs/own-code.md").read_text()
EXAMPLES = {name: code for code, name in re.findall(r"```python\n(# (\w+\.py)\n.*?)```", PAGE, re.DOTALL)}


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """A working directory with the files of the manual's page."""
    monkeypatch.chdir(tmp_path)
    for name, code in EXAMPLES.items():
        Path(name).write_text(code)
    return EXAMPLES
