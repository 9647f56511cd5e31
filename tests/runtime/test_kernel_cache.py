import importlib.util
import os
import sys

import numba
import numpy as np
import pytest

from stripeless._kernels.jit import cache_on_disk


@pytest.fixture
def new_process_kernel(tmp_path, monkeypatch):
    """Builds the same kernel afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    source = tmp_path / "halving.py"
    source.write_text("def half(x):\n    return x[0] / 2\n")
    spec = importlib.util.spec_from_file_location("halving", source)
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "halving", module)
    spec.loader.exec_module(module)
    return lambda: cache_on_disk(numba.njit(module.half))


def test_a_second_process_loads_what_the_first_compiled(new_process_kernel):
    new_process_kernel()(np.ones(1))
    kernel = new_process_kernel()
    assert kernel(np.ones(1)) == 0.5
    assert sum(kernel.stats.cache_hits.values()) == 1


def test_an_edit_to_shared_code_compiles_again(new_process_kernel, monkeypatch):
    new_process_kernel()(np.ones(1))
    monkeypatch.setattr("stripeless._kernels.jit._SHARED_DIGEST", "edited")
    kernel = new_process_kernel()
    assert kernel(np.ones(1)) == 0.5
    assert not kernel.stats.cache_hits


def test_code_filed_under_another_signature_is_not_run(new_process_kernel, tmp_path):
    kernel = new_process_kernel()
    kernel(np.ones(1)), kernel(np.ones(1, np.int64))
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())  # as when two ranks take the same number
    assert new_process_kernel()(np.array([3.0])) == 1.5


def test_a_kernel_runs_where_no_cache_can_be_written(new_process_kernel, monkeypatch):
    def refuse(*_, **__):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(os, "makedirs", refuse)
    assert new_process_kernel()(np.ones(1)) == 0.5


def test_a_kernel_runs_when_the_disk_fills(new_process_kernel, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    kernel = new_process_kernel()
    monkeypatch.setattr(os, "replace", refuse)
    assert kernel(np.ones(1)) == 0.5
