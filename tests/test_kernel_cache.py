"""Where compiled kernels are kept."""

import os
import tempfile
from pathlib import Path

import numba
import pytest

from openmm_committor import jit

find_folder = jit._cache_folder.__wrapped__


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    """A file stands where the home should be, since permissions would not stop root."""
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(jit, "_cache_folder", find_folder)
    return tmp_path / f"openmm-committor-{os.getuid()}"


def twice(x):
    return 2 * x


def test_without_a_home_kernels_go_to_a_private_temporary_folder(homeless):
    assert jit.kernel(twice)(3) == 6
    assert list(homeless.rglob("*.nbc")) and homeless.stat().st_mode & 0o077 == 0


def test_kernels_run_uncached_rather_than_from_a_folder_that_others_can_write(homeless):
    homeless.mkdir()
    homeless.chmod(0o777)
    compiled = jit.kernel(twice)
    assert compiled(3) == 6 and compiled.stats.cache_path is None and not os.listdir(homeless)


@pytest.mark.parametrize("what", ["get_host_cpu_name", "get_host_cpu_features"])
def test_unlike_processors_share_no_kernels(tmp_path, monkeypatch, what):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    ours = find_folder()
    assert Path(ours).parent == tmp_path and find_folder() == ours
    other = {"get_host_cpu_name": "another", "get_host_cpu_features": jit.llvm.FeatureMap(sse=True)}
    monkeypatch.setattr(jit.llvm, what, lambda: other[what])
    assert find_folder() != ours
