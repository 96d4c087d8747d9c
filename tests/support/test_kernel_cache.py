import errno
import importlib.util
import threading

import pytest
from numba.core.caching import IndexDataCacheFile

from demfit.decoding.compiled import usable_cores
from demfit.support import kernels as kernel_cache
from demfit.support.kernels import in_parallel, kernel
from demfit.support.machine import thread_count


@pytest.fixture
def compile_afresh(tmp_path, monkeypatch):
    """Runs a new kernel of one function, as a new process would, and returns whether it came from the cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def run(factor=2):
        path = tmp_path / "times.py"
        if not path.exists() or f"{factor} * x" not in path.read_text():
            path.write_text(f"def times(x):\n    return {factor} * x\n")
        kernel_cache._source.cache_clear()
        spec = importlib.util.spec_from_file_location("times", path)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        times = kernel(module.times)
        assert times(21) == 21 * factor
        return bool(times.stats.cache_hits)

    return run


DAMAGES = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "zeros": lambda content: content[:200] + bytes(len(content[200:600])) + content[600:],
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_mended(compile_afresh, tmp_path, files, damage):
    assert not compile_afresh()
    (path,) = tmp_path.rglob(files)
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert not compile_afresh()
    assert compile_afresh()


def test_a_full_disk_costs_only_the_cache(compile_afresh, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", fail)
    assert not compile_afresh()
    assert not compile_afresh()


def test_new_source_never_runs_old_code_after_a_full_disk(compile_afresh, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    compile_afresh(2)
    with monkeypatch.context() as full:
        full.setattr(IndexDataCacheFile, "_save_data", fail)
        compile_afresh(30)
    compile_afresh(30)
    assert compile_afresh(30)


def test_an_imported_constant_and_the_processor_are_in_the_folders_name(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_LIBRARY", tmp_path)
    (tmp_path / "a").mkdir()
    (tmp_path / "kernel.py").write_text("from demfit.a import middle\n")
    (tmp_path / "a/middle.py").write_text("from demfit.a.last import GROUP\n")
    names = set()
    for group, processor in ((8, "nehalem"), (16, "nehalem"), (16, "znver3"), (16, "znver3")):
        (tmp_path / "a/last.py").write_text(f"GROUP = {group}\n")
        monkeypatch.setattr(kernel_cache.binding, "get_host_cpu_name", lambda name=processor: name)
        kernel_cache._source.cache_clear()
        names.add(kernel_cache._fingerprint(tmp_path / "kernel.py"))
    kernel_cache._source.cache_clear()
    assert len(names) == 3


def test_no_thread_outlives_its_work_and_none_forks_beside_one(monkeypatch):
    monkeypatch.setenv("DEMFIT_THREADS", "4")
    before = threading.active_count()
    cores = []
    meeting = threading.Barrier(4)
    in_parallel(lambda *_: (meeting.wait(), cores.append(usable_cores()), meeting.wait()), 4)
    assert cores == [1] * 4 and threading.active_count() == before


def test_threads_keep_to_what_slurm_granted(monkeypatch):
    monkeypatch.delenv("DEMFIT_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert thread_count() == 3
