"""The cores and the memory that this process may take, and the refusal of work that needs more."""

import math
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from demfit.support.errors import InputError

# --- The cores and the memory that this process may take, and the refusal of work that needs more.


SETTING = "DEMFIT_MEMORY_GB"
_ADDRESS_RESERVE = 150e6  # Threads and libraries map about this much that they never fill.


class TooLargeError(InputError):
    """Work that would not fit in memory."""


class Room(NamedTuple):
    """The bytes that the process may still take, and what sets that limit."""

    size: float
    limit: str


class _GroupFiles(NamedTuple):
    """A control group's files for its limits and its use, and its statistics of the file cache, which can be freed."""

    limits: tuple[str, ...]
    usage: str
    cache: tuple[str, str]


_VERSION_1 = _GroupFiles(
    ("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_VERSION_2 = _GroupFiles(("memory.max", "memory.high"), "memory.current", ("active_file", "inactive_file"))


def _lines(path: Path) -> list[str]:
    """None, if the system lacks that file."""
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _sizes(path: Path) -> dict[str, int]:
    """The bytes in lines such as `MemAvailable: 12 kB` and `active_file 4096`."""
    sizes = {}
    for words in map(str.split, _lines(path)):
        if len(words) > 1 and words[1].isdigit():
            sizes[words[0].rstrip(":")] = int(words[1]) * (1024 if words[-1] == "kB" else 1)
    return sizes


def _machine(root: Path) -> Iterator[Room]:
    sizes = _sizes(root / "proc/meminfo")
    if "MemAvailable" in sizes:
        yield Room(sizes["MemAvailable"], "this machine's free memory")
    else:
        with suppress(AttributeError, ValueError, OSError):  # macOS tells only the total, and Windows nothing.
            yield Room(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine's memory")


def _group_folders(root: Path, controller: str) -> Iterator[tuple[Path, _GroupFiles]]:
    """The process's control group and all above it, since Slurm limits a job and runs its tasks further down."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = Path(path)
        elif controller in controllers.split(","):
            groups["cgroup"] = Path(path)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        if kind not in groups or (kind == "cgroup" and controller not in system.split()[-1].split(",")):
            continue
        mounted_group, place = mount.split()[3:5]  # A container mounts its own group alone.
        inside = groups[kind].relative_to(mounted_group) if groups[kind].is_relative_to(mounted_group) else Path()
        for folder in (inside, *inside.parents):
            yield root / place.lstrip("/") / folder, _VERSION_1 if kind == "cgroup" else _VERSION_2


def _groups(root: Path) -> Iterator[Room]:
    for folder, files in _group_folders(root, "memory"):
        for limit in files.limits:  # Above memory.high, a process is slowed to a standstill.
            numbers = _lines(folder / limit) + _lines(folder / files.usage)
            if len(numbers) == 2 and all(number.isdigit() for number in numbers):  # No limit is written as "max".
                statistics = _sizes(folder / "memory.stat")
                freeable = sum(statistics.get(name, 0) for name in files.cache)
                yield Room(int(numbers[0]) - int(numbers[1]) + freeable, "the memory limit of this job or container")


@cache
def _cpu_quotas(root: Path) -> list[int]:
    """The cores' worth of time that each control group allows, rounded up."""
    quotas = []
    for folder, _ in _group_folders(root, "cpu"):
        lines = [
            line for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for line in _lines(folder / name)
        ]
        numbers = " ".join(lines).split()
        if len(numbers) == 2 and all(number.isdigit() for number in numbers):  # No limit is "max", or -1.
            quotas.append(math.ceil(int(numbers[0]) / int(numbers[1])))
    return quotas


def thread_count(root: Path = Path("/")) -> int:
    """The cores that this process may use, or DEMFIT_THREADS."""
    setting = os.environ.get("DEMFIT_THREADS", "")
    if setting.isdigit():
        return max(1, int(setting))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")  # Not every cluster binds a job to its cores.
    return max(1, min([cores, int(granted) if granted.isdigit() else cores, *_cpu_quotas(root)]))


def _process(root: Path) -> Iterator[Room]:
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return
    status = _sizes(root / "proc/self/status")
    for kind, used, letter in ((resource.RLIMIT_AS, "VmSize", "v"), (resource.RLIMIT_DATA, "VmData", "d")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield Room(limit - status.get(used, 0) - _ADDRESS_RESERVE, f"`ulimit -{letter}`")


def resident(root: Path = Path("/")) -> int:
    """The bytes that the process holds now, or 0 where the system does not tell."""
    return _sizes(root / "proc/self/status").get("VmRSS", 0)


def room(root: Path = Path("/")) -> Room:
    """The tightest limit, unless DEMFIT_MEMORY_GB gives one in place of all. `root` has the folders proc and sys."""
    setting = os.environ.get(SETTING)
    if not setting:
        return min([*_machine(root), *_groups(root), *_process(root)], default=Room(math.inf, "nothing"))
    with suppress(ValueError):
        if float(setting) > 0:
            return Room(float(setting) * 1e9 - resident(root), SETTING)
    raise InputError(f"{SETTING} is {setting!r}. Set it to a number of gigabytes, such as 16, or unset it.")


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB" if size < 10e9 else f"{size / 1e9:,.0f} GB"


def check_room(further_bytes: float, work: str, cure: str) -> None:
    """Refuses `work` that would take so many bytes more than there is room for. The message gives whole sizes."""
    free = room()
    if further_bytes > free.size:
        held = resident()
        raise TooLargeError(
            f"{work} needs about {_gigabytes(held + further_bytes)} of memory, and {free.limit} leaves room for "
            f"{_gigabytes(held + max(free.size, 0))}. Give it more memory, or {cure}. To try anyway, set {SETTING}=inf."
        )


# --- The sizes beyond which an input is refused, before any long work on it.


MAX_WEIGHT = 20
MAX_DETECTORS = 2_000_000
MAX_OBSERVABLES = 65_536
MAX_UNROLLED_LINES = 20_000_000
MAX_SUBSETS = 20_000_000


def check_count(source: object, what: str, count: int, limit: int, cure: str = "") -> None:
    if count > limit:
        cure = cure or "Use a smaller or shorter experiment."
        raise InputError(f"{source}: {count:,} {what}, and the limit is {limit:,}. {cure}")


# --- Processor time.


def cpu_seconds() -> float:
    """Of all this process's threads, and of its child processes that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


# --- Environment variables for the programs that demfit starts.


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


def user_cache() -> Path:
    """demfit's folder for what may be deleted at any time."""
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "demfit")  # noqa: PTH111
