"""Runs demfit from this checkout, after installing it into a virtual environment if need be.

    ./run validate --out results    any demfit command
    ./run test                      the tests; further arguments go to pytest
    ./run lint                      ruff and mypy
    ./run bench                     the benchmarks
    ./run python -m experiments     the environment's Python

On Windows, write `py run.py` for `./run`. DEMFIT_VENV moves the environment (default: .venv).
An older Python can run this file too, so that it can look for a newer one.
"""

from __future__ import annotations

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
OLDEST = (3, 11)
IS_WINDOWS = os.name == "nt"


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def program(venv: Path, name: str) -> str:
    return str(venv / "Scripts" / f"{name}.exe" if IS_WINDOWS else venv / "bin" / name)


def is_new_enough(python: list[str]) -> bool:
    """False also for one that no longer starts, as after an upgrade of the system."""
    try:
        test = [*python, "-c", f"import sys; sys.exit(sys.version_info < {OLDEST})"]
        return subprocess.run(test, capture_output=True).returncode == 0
    except OSError:
        return False


def find_python() -> list[str]:
    versions = [f"3.{minor}" for minor in range(OLDEST[1], OLDEST[1] + 5)]
    others = [["py", f"-{version}"] if IS_WINDOWS else [f"python{version}"] for version in versions]
    for python in [[sys.executable], *([] if os.environ.get("PYTHON") else others)]:
        if is_new_enough(python):
            return python
    sys.exit(f"demfit needs Python {versions[0]} or later, and {sys.executable} is older. Install a newer one.")


def make_environment(venv: Path) -> None:
    """One that is too old is moved aside, since it may hold packages of the user's."""
    python = find_python()
    if (venv / "pyvenv.cfg").exists():
        names = (venv.with_name(f"{venv.name}-old-{number}") for number in itertools.count(1))
        aside = next(path for path in names if not path.exists())
        shutil.move(str(venv), str(aside))
        say(f"{venv} was too old or broken, so it is made again. You can delete the old one, which is now {aside}.")
    if subprocess.call([*python, "-m", "venv", str(venv)]):
        sys.exit(f"Python could not make a virtual environment in {venv}.")


def install(venv: Path, extras: list[str]) -> bool:
    pip = [program(venv, "python"), "-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]
    target = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    return subprocess.call([*pip, "--editable", target], stdout=sys.stderr) == 0


def prepare(venv: Path, extras: list[str]) -> None:
    if not (is_new_enough([program(venv, "python")]) and Path(program(venv, "pip")).exists()):
        make_environment(venv)
    stamp = venv / ",".join(["installed", *extras])
    if stamp.exists() and stamp.stat().st_mtime > (ROOT / "pyproject.toml").stat().st_mtime:
        return
    say(f"Installing demfit[{','.join(['decoders', 'physics', *extras])}] into {venv} ...")
    if not install(venv, ["decoders", "physics", *extras]):
        say("Trying again without the extras decoders and physics, which have no wheels for some systems ...")
        if not install(venv, extras):
            sys.exit("demfit could not be installed. The cause is above.")
    stamp.touch()
    (venv / "installed").touch()


def become(command: list[str]) -> None:
    """Windows can't replace a process by another. There, Ctrl-C reaches both, and this one waits for the other."""
    if not IS_WINDOWS:
        os.execv(command[0], command)
    process = subprocess.Popen(command)
    try:
        process.wait()
    finally:
        sys.exit(process.wait())


def main(arguments: list[str]) -> None:
    venv = Path(os.environ.get("DEMFIT_VENV") or ROOT / ".venv").absolute()
    # Modules are compiled on first use. Without that cache, each process starts seconds later.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    first, rest = (arguments[0] if arguments else ""), arguments[1:]
    python = program(venv, "python")
    of_developers = {
        "test": [python, "-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", *rest],
        "lint": [python, "-m", "mypy"],
        "bench": [python, "-m", "benchmarks", *rest],
    }
    prepare(venv, [first] if first in of_developers else [])
    if first not in of_developers:
        become([python, *rest] if first == "python" else [program(venv, "demfit"), *arguments])
    os.chdir(ROOT)
    for check in (["check", "."], ["format", "--check", "."]) if first == "lint" else ():
        if subprocess.call([program(venv, "ruff"), *check]):
            sys.exit(1)
    become(of_developers[first])


if __name__ == "__main__":
    main(sys.argv[1:])
