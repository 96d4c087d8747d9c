"""A fit's memory: that heavy signatures take little, and that one too large is refused at once."""

import resource
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
import stim

import demfit
from demfit.circuits.template import Template
from demfit.dem import signatures as sig
from demfit.moments import plan as families
from demfit.moments.plan import Plan, Size, Work, count_subsets
from demfit.support import machine


def heavy_model(errors, weight):
    random = np.random.default_rng(0)
    sets = [random.choice(60, weight, replace=False) for _ in range(errors)]
    lines = [f"error(0.01) D{d}" for d in range(60)] + ["error(0.002) " + " ".join(f"D{d}" for d in s) for s in sets]
    return stim.DetectorErrorModel("\n".join(lines))


def unread_shots():
    raise AssertionError("The shots were read.")
    yield


@pytest.mark.parametrize(("errors", "weight", "tolerance"), [(30, 6, 0), (1500, 8, 0.03)])
def test_subsets_are_counted_without_listing_them(errors, weight, tolerance):
    """Few are counted exactly. Of many, a sample gives the number to 1%."""
    rows = Template.load(heavy_model(errors, weight)).table.signatures
    distinct = {b for s in sig.to_tuples(rows) for size in range(1, len(s) + 1) for b in combinations(s, size)}
    expected = np.bincount([len(subset) for subset in distinct])
    found = count_subsets(rows)
    assert found.sum() == pytest.approx(len(distinct), rel=tolerance)
    assert found[4] == pytest.approx(expected[4], rel=2 * tolerance)


def test_the_size_of_the_c_class_is_known_before_its_plan(surface17):
    template = Template.load(surface17.circuit)
    windows = families.correlated_windows(template)
    size = Size.of(template, sig.union(template.table.signatures, windows), windows)
    plan = Plan.of(template, "correlated")
    assert size.signatures == pytest.approx(len(plan), rel=0.1)
    assert size.terms == pytest.approx(len(plan.signature_lists.subsets), rel=0.1)


def test_a_subset_takes_under_400_bytes_as_estimated():
    """One array with the noise of every subset would take 520 by itself."""
    model = heavy_model(12, 14)
    shots = model.compile_sampler(seed=0).sample(2000)[0]
    demfit.diagnose(demfit.fit(heavy_model(2, 3), shots), shots, quick=True)  # Loads the kernels.
    tracemalloc.start()
    estimate = demfit.fit(model, shots)
    findings = demfit.diagnose(estimate, shots, quick=True).findings
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak / (12 * 2**14) < 400 and not findings
    template = Template.load(model)
    size = Size.of(template, template.table.signatures)
    assert peak < size.further_bytes(Work(regularized=True))


@pytest.mark.parametrize(
    "start",
    [
        lambda model: demfit.fit(model, unread_shots()),
        lambda model: demfit.fit(model, unread_shots(), signatures="discover"),
        demfit.Counts,
    ],
)
def test_a_fit_without_room_is_refused_before_its_plan_and_its_shots(start, monkeypatch):
    monkeypatch.setenv(machine.SETTING, "1")
    monkeypatch.setattr(machine, "resident", lambda *_: 200_000_000)
    monkeypatch.setattr("demfit.moments.lattice.Subsets.of", None)
    message = r"up to 18 detectors needs about 3\.\d\d GB .* DEMFIT_MEMORY_GB leaves room for 1.00 GB.* heaviest errors"
    with pytest.raises(demfit.InputError, match=message):
        start(heavy_model(36, 18))


def test_a_bad_setting_is_refused(monkeypatch):
    monkeypatch.setenv(machine.SETTING, "plenty")
    with pytest.raises(demfit.InputError, match="number of gigabytes"):
        machine.room()


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Writes the files of a machine with 64 GB free and no `ulimit`, and then those given."""
    monkeypatch.delenv(machine.SETTING, raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)

    def write(files):
        for name, text in {"proc/meminfo": "MemTotal: 99000000 kB\nMemAvailable: 62500000 kB\n", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path

    return write


def test_the_room_is_the_free_memory_or_what_ulimit_leaves(system, monkeypatch):
    root = system({"proc/self/status": "Name:\tpython\nVmSize:\t 1000000 kB\n"})
    assert machine.room(root) == (64e9, "this machine's free memory")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (3e9 if kind == resource.RLIMIT_AS else 9e9, 9e9))
    assert machine.room(root) == (pytest.approx(1.9e9, abs=0.1e9), "`ulimit -v`")


def test_a_slurm_job_has_the_limit_of_a_group_above_it_and_may_reuse_the_file_cache(system):
    job = "sys/fs/cgroup/slurm/job_7"
    files = {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "proc/self/mountinfo": "35 24 0:30 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw\n",
        f"{job}/step_0/memory.max": "max\n",
        f"{job}/step_0/memory.current": "900\n",
        f"{job}/memory.max": "4000\n",
        f"{job}/memory.current": "1000\n",
        f"{job}/memory.stat": "anon 700\nactive_file 100\ninactive_file 200\n",
    }
    assert machine.room(system(files)) == (3300, "the memory limit of this job or container")


def test_a_groups_throttling_limit_and_cpu_quota_count(system, monkeypatch):
    files = {
        "proc/self/cgroup": "0::/pod\n",
        "proc/self/mountinfo": "35 24 0:30 / /sys/fs/cgroup rw shared:9 - cgroup2 cgroup2 rw\n",
        "sys/fs/cgroup/pod/memory.max": "max\n",
        "sys/fs/cgroup/pod/memory.high": "3000\n",
        "sys/fs/cgroup/pod/memory.current": "1000\n",
        "sys/fs/cgroup/pod/cpu.max": "250000 100000\n",
        "sys/fs/cgroup/cpu.max": "max 100000\n",
    }
    monkeypatch.delenv("DEMFIT_THREADS", raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    root = system(files)
    assert (machine.room(root).size, machine.thread_count(root)) == (2000, 3)


def test_a_container_with_the_old_groups_has_its_limit_at_the_top(system):
    files = {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/docker/ab\n",
        "proc/self/mountinfo": "36 32 0:33 /docker/ab /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000\n",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000\n",
    }
    assert machine.room(system(files)).size == 4000
