"""Rules that hold for all of the library's sources."""

import ast
import dataclasses
import inspect
import re
from collections import Counter
from functools import cache, cached_property
from pathlib import Path

import networkx

import demfit

LIBRARY = Path(__file__).parents[1] / "src/demfit"
# These serve the command line alone, or give flags to another program.
MAY_NAME_FLAGS = (
    "cli/",
    "jobs/",
    "sweeps/slurm_options.py",  # Those of Slurm.
    "lab/calibration/job.py",
    "lab/scoring/job.py",
    "lab/training/job.py",
    "shots/named_files.py",
    "sweeps/slurm.py",
)
SINTER_FLAGS = {"--metadata_func"}


@cache
def sources():
    return {path.relative_to(LIBRARY).as_posix(): ast.parse(path.read_text()) for path in LIBRARY.rglob("*.py")}


def flags_in(tree):
    """The flags in a module's strings, apart from docstrings and the wordings that only the command line gets."""
    allowed = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            allowed.add(node.value)
        elif isinstance(node, ast.keyword) and node.arg in ("flag", "command"):
            allowed.update(ast.walk(node.value))
        elif isinstance(node, ast.arguments):
            allowed.update(value for name, value in zip(node.kwonlyargs, node.kw_defaults) if name.arg == "flag")
    texts = [str(node.value) for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in allowed]
    return {flag for text in texts for flag in re.findall(r"(?<![\w-])--[a-z][\w-]*", text)} - SINTER_FLAGS


def test_messages_to_python_callers_name_no_flags():
    assert flags_in(ast.parse("fail(f\"Pass --keep or {option(name, flag='--set')}.\")")) == {"--keep"}
    found = {name: flags_in(tree) for name, tree in sources().items() if not name.startswith(MAY_NAME_FLAGS)}
    assert {name: flags for name, flags in found.items() if flags} == {}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_own(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id in ("self", "cls")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def trespasses(modules):
    """Each (module, private name) that another package defines and the module's own does not, or that it imports."""
    owners = {}
    for module, tree in modules.items():
        for name in filter(is_private, defined_names(tree)):
            owners.setdefault(name, set()).add(module.split("/")[0])
    found = set()
    for module, tree in modules.items():
        package = module.split("/")[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr in owners and package not in owners[node.attr]:
                found.add((module, node.attr))
            elif isinstance(node, ast.ImportFrom) and not f"{node.module}.".startswith(f"demfit.{package}."):
                found.update((module, alias.name) for alias in node.names if is_private(alias.name))
    return found


def test_no_package_touches_the_private_names_of_another():
    example = {
        "a/one.py": "class A:\n    _x: int",
        "a/two.py": "A()._x",
        "b/three.py": "from demfit.a.one import _f\nA()._x",
    }
    parsed = {name: ast.parse(text) for name, text in example.items()}
    assert trespasses(parsed) == {("b/three.py", "_x"), ("b/three.py", "_f")}
    assert trespasses(sources()) == set()


def described(*objects):
    """The names that have an entry with some text under `Args:` or `Attributes:`."""
    names = set()
    for text in (inspect.getdoc(thing) or "" for thing in objects):
        for section in re.findall(r"^(?:Args|Attributes):\n((?: +.*\n?|\n)+)", text, re.MULTILINE):
            for entry in re.findall(r"^    ([\w, *]+):\s+\S", section, re.MULTILINE):
                names.update(re.findall(r"\w+", entry))
    return names


def arguments(function):
    return {name for name in inspect.signature(function).parameters if name != "self" and not is_private(name)}


def gaps_of_function(function):
    text = inspect.getdoc(function) or ""
    gaps = sorted(arguments(function) - described(function))
    gives_result = inspect.signature(function).return_annotation not in (None, "None")
    if gives_result and not re.search(r"^(Returns|Yields):\s+\S", text, re.MULTILINE):
        gaps.append("its result")
    return gaps if text else ["everything"]


def gaps_of_class(kind):
    """What is undescribed, by member. A property's docstring is the description of its result."""
    gaps = {"": [] if kind.__doc__ else ["everything"]}
    if issubclass(kind, Exception):
        return gaps
    wanted = arguments(kind)
    if dataclasses.is_dataclass(kind):
        wanted |= {field.name for field in dataclasses.fields(kind) if not is_private(field.name)}
    gaps[""] += sorted(wanted - described(kind, kind.__init__))
    for name, member in inspect.getmembers(kind):
        if name.startswith("_") or (issubclass(kind, dict) and hasattr(dict, name)):
            continue
        if isinstance(member, property | cached_property):
            gaps[f".{name}"] = [] if member.__doc__ or name in described(kind) else ["its result"]
        elif inspect.isroutine(member):
            gaps[f".{name}"] = gaps_of_function(member)
    return gaps


def test_every_public_name_describes_its_arguments_and_its_result():
    def example(first, second) -> int:
        """Mentions `second`, but does not describe it.

        Args:
            first: Described.
        """

    assert gaps_of_function(example) == ["second", "its result"]
    public = {name: getattr(demfit, name) for name in demfit.__all__}
    public |= {f"plots.{name}": getattr(demfit.plots, name) for name in demfit.plots.__all__}
    gaps = {}
    for name, value in public.items():
        if inspect.isclass(value):
            gaps |= {name + member: missing for member, missing in gaps_of_class(value).items()}
        else:
            gaps[name] = gaps_of_function(value)
    assert {name: missing for name, missing in gaps.items() if missing} == {}


def test_no_files_import_each_other_in_a_circle():
    modules = {
        f"demfit.{name[:-3].replace('/', '.')}".removesuffix(".__init__"): tree for name, tree in sources().items()
    }
    imports = networkx.DiGraph()
    for module, tree in modules.items():
        for node in ast.walk(tree):  # Also inside functions, and for types alone.
            for alias in node.names if isinstance(node, ast.ImportFrom) else []:
                imports.add_edge(
                    module, min(modules.keys() & {f"{node.module}.{alias.name}"}, default=str(node.module))
                )
    assert imports.has_edge("demfit.decoding.decoder", "demfit.decoding.registry")
    assert [files for files in networkx.strongly_connected_components(imports) if len(files) > 1] == []


def test_a_class_name_means_one_thing():
    names = Counter(node.name for tree in sources().values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == [] and names["Experiment"] == 1
