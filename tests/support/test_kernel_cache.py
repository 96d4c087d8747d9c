import errno
import importlib.util

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from demfit.support.kernels import kernel, thread_count


@pytest.fixture
def compile_afresh(tmp_path, monkeypatch):
    """Runs a new kernel of one function, as a new process would, and returns whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "double.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("double", tmp_path / "double.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)

    def run():
        double = kernel(module.double)
        assert double(21) == 42
        return bool(double.stats.cache_hits)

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


def test_threads_keep_to_what_slurm_granted(monkeypatch):
    monkeypatch.delenv("DEMFIT_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert thread_count() == 3
