import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import demfit
from benchmarks import stored
from benchmarks.__main__ import TABLES
from demfit.noise.parameters import NoiseModel

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BAD_GATES = {"calibrate.md": {"Z3", "D5"}, "qiskit.md": {"X2", "D5"}}  # Each page says that it is the first repair.
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text())],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_examples_run(cli, tmp_path, monkeypatch, page):
    """A page's blocks run in order, in a folder that has a user's circuit and shots. A block may name its file."""
    monkeypatch.chdir(tmp_path)
    cli("sample", "--rounds", 4, "--shots", 4000, "--out", ".")
    variables = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python" and not re.match(r"# \w+\.py\n", code):
            exec(code, variables)
        elif language != "sh":
            Path(code.split()[1]).write_text(code)
        else:
            for program, *arguments in filter(
                None, (shlex.split(line, True) for line in code.replace("\\\n", "").splitlines())
            ):
                if program == "demfit":
                    cli(*arguments)
                else:
                    subprocess.run(
                        [Path(sys.executable).with_name(program), *arguments], check=True, capture_output=True
                    )
    if page.name in BAD_GATES:
        first = json.loads(Path("calibration/summary.json").read_text())["repairs"][0]
        assert set(first["name"].split("-")) == BAD_GATES[page.name]


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
            assert not anchor or anchor in [
                re.sub("[`?']", "", heading.lower().replace(" ", "-")) for heading in headings
            ], (
                page.name,
                anchor,
            )


def test_every_public_name_and_noise_key_is_documented():
    for page, names in (("api", demfit.__all__), ("noise", NoiseModel.__struct_fields__)):
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [name for name in names if f"`{name}`" not in text] == []


def test_packages_import_only_those_above_them():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    for path in ROOT.glob("src/demfit/*/**/*.py"):
        package = path.relative_to(ROOT / "src/demfit").parts[0]
        imported = set(re.findall(r"(?:from|import) demfit\.(\w+)", path.read_text()))
        assert imported <= set(layers[: layers.index(package) + 1]), path
        assert package == "lab" or "lab" not in imported, path


def test_every_file_that_the_manual_names_is_there():
    named = {name for page in PAGES for name in re.findall(r"`([\w/]+/\w+\.py)`", page.read_text())}
    assert len(named) > 20
    assert [name for name in named if not (ROOT / name).exists() and not (ROOT / "src/demfit" / name).exists()] == []


def test_the_tables_show_the_stored_results():
    """`python -m benchmarks GROUP --save` mends a failure."""
    pages = [page.read_text() for page in PAGES]
    assert [stored.with_current_tables(page) for page in pages] == pages
    shown = [name for page in pages for name in re.findall(r"<!-- benchmark: (\S+) .*-->\n\|", page)]
    assert len(shown) == len(set(shown)) == sum(page.count("<!-- benchmark") for page in pages)
    assert set(shown) <= set(TABLES) and all(map(stored.load, TABLES))


def test_the_manual_shows_every_picture_and_no_target():
    text = "".join(page.read_text() for page in PAGES)
    assert [path.name for path in (ROOT / "docs/images").iterdir() if f"images/{path.name}" not in text] == []
    assert not re.search(r"\| Target|\*\*missed|5c0b56a|e7f5d78", text)


def test_the_notebook_runs_and_shows_its_verdicts(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorials/validate.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    html = "".join(output.get("text/html", "") for output in outputs)
    for verdict in ("values agree with the truth", "BIAS", "long_time_correlation"):
        assert verdict in html
    assert html.count("<img") == 5 and sum("image/png" in output for output in outputs) == 1
