"""A user's code in a sweep: the name by which a worker finds it, and a fingerprint that changes when it is edited.

The fingerprint covers what the code can depend on in its own file, and the user's other files that this imports.
Comments, the block `if __name__ == "__main__"` and definitions that it never mentions are left out. So raising the
shots in a script, or editing another estimator beside this one, loses no shots. Files of data are not followed.
"""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from pathlib import Path

from demfit.support.errors import InputError
from demfit.support.plugins import is_users_file, load, name_of

_DIGITS = 12


def _is_main_block(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.If) and ast.unparse(statement.test) == "__name__ == '__main__'"


def _statements(path: str) -> list[ast.stmt]:
    """What runs when a file is imported."""
    return [statement for statement in ast.parse(Path(path).read_bytes()).body if not _is_main_block(statement)]


def _defined(statement: ast.stmt) -> set[str] | None:
    """The names that a statement defines, if it does nothing else. None if it may have any other effect."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return None if statement.decorator_list else {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        names = {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
        return None if "*" in names else names
    if isinstance(statement, ast.Assign) and all(isinstance(target, ast.Name) for target in statement.targets):
        has_call = any(isinstance(node, ast.Call) for node in ast.walk(statement.value))
        return None if has_call else set(map(ast.unparse, statement.targets))
    return set() if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant) else None


def _needed(statements: list[ast.stmt], name: str) -> list[ast.stmt]:
    """Those that define `name`, or what it mentions, however indirectly; and all that may have other effects."""
    mentioned = {name}
    chosen: list[ast.stmt] = []
    while True:
        now = [one for one in statements if (names := _defined(one)) is None or names & mentioned]
        if len(now) == len(chosen):
            return chosen
        chosen = now
        mentioned |= {node.id for one in chosen for node in ast.walk(one) if isinstance(node, ast.Name)}
        if mentioned & {"globals", "eval", "vars"}:  # Then any name may be meant.
            return statements


def _imported_files(statements: list[ast.stmt], package: str | None) -> Iterator[tuple[str, str | None]]:
    """(The file, the package) of each module of the user's that these import, also inside functions."""
    for node in (node for statement in statements for node in ast.walk(statement)):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = "." * node.level + (node.module or "")
            names = [base, *(f"{base}{'.' if node.module else ''}{alias.name}" for alias in node.names)]
        for name in names:
            with suppress(ImportError, ValueError, AttributeError):  # It may be a function, or an optional package.
                spec = importlib.util.find_spec(name, package)
                if spec and spec.origin and is_users_file(spec.origin):
                    yield spec.origin, spec.parent


def fingerprint(what: str, name: str, folder: Path | None) -> str:
    """Of the code `module:name`. For an installed package it covers that module and the package's version."""
    load(what, name, folder)
    module_name, attribute = name.split(":")[:2]
    module = sys.modules[module_name]
    path = getattr(module, "__file__", None)
    if path is None or not is_users_file(path):
        version = getattr(sys.modules[module_name.partition(".")[0]], "__version__", "")
        content = Path(path).read_bytes() if path and path.endswith(".py") else b""
        return hashlib.sha256(str(version).encode() + content).hexdigest()[:_DIGITS]
    statements = _needed(_statements(path), attribute.partition(".")[0])
    texts = list(map(ast.unparse, statements))
    files = list(dict.fromkeys(_imported_files(statements, module.__package__)))
    for file, package in files:  # The list grows meanwhile.
        statements = _statements(file)
        texts += map(ast.unparse, statements)
        files += [found for found in dict.fromkeys(_imported_files(statements, package)) if found not in files]
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:_DIGITS]


def _names_of(thing: object) -> Iterator[tuple[str, str]]:
    """Each (module, name) that may stand for it. An object without a state is as good as its class."""
    module, _, qualified = name_of(thing).partition(":")
    with suppress(AttributeError, KeyError):
        found: object = reduce(getattr, qualified.split("."), sys.modules[module])
        if found is thing or (found is type(thing) and not vars(thing)):
            yield module, qualified
    for other_name, other in list(sys.modules.items()):
        if other_name in (module, "__main__") or is_users_file(getattr(other, "__dict__", {}).get("__file__")):
            yield from ((other_name, key) for key, value in vars(other).items() if value is thing)


def importable_name(what: str, thing: object) -> str:
    """The `module:name` by which a worker, which is another process and maybe on another machine, finds this."""
    for module, name in _names_of(thing):
        path = getattr(sys.modules[module], "__file__", None)
        if module not in ("__main__", "__mp_main__"):
            return f"{module}:{name}"
        top = name.partition(".")[0]
        if (
            path
            and is_users_file(path)
            and Path(path).stem.isidentifier()
            and any(_binds(one, top) for one in _statements(path))
        ):
            spec = sys.modules[module].__spec__
            return f"{spec.name if spec else Path(path).stem}:{name}"
    raise InputError(
        f"A sweep's workers can't import the {what} {name_of(thing)}. Give it a name at the top level of a .py file, "
        'outside `if __name__ == "__main__"`. In a notebook, `%%writefile` makes such a file.'
    )


def _binds(statement: ast.stmt, name: str) -> bool:
    return any(
        getattr(node, "name", None) == name
        or (isinstance(node, ast.Name) and node.id == name and isinstance(node.ctx, ast.Store))
        for node in ast.walk(statement)
    )
