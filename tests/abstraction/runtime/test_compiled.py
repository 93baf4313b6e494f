"""A cache of compiled code that is damaged, or cannot be written, costs a compilation and nothing else."""

import errno
import shutil
import sys
from importlib.util import module_from_spec, spec_from_file_location
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from abstraction.runtime import compiled

SOURCE = "from abstraction.runtime.compiled import njit\n@njit(cache=True)\ndef shifted(x): return x + 0x1234567\n"
SHIFT = 0x1234567


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def imported(tmp_path, cache, monkeypatch):
    """Gives the kernel as a new process would have it, with nothing compiled yet."""
    (tmp_path / "a_kernel.py").write_text(SOURCE)

    def kernel():
        spec = spec_from_file_location("a_kernel", tmp_path / "a_kernel.py")
        monkeypatch.setitem(sys.modules, "a_kernel", module := module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.shifted

    return kernel


def was_cached(kernel, value=1):
    assert repr(kernel(value)) == repr(value + SHIFT)
    return bool(kernel.stats.cache_hits)


def other_constant(content):
    """The file still unpickles, and where the machine code holds the constant it would run and be wrong."""
    damaged = content.replace(SHIFT.to_bytes(4, "little"), (SHIFT + 1).to_bytes(4, "little"))
    middle = len(content) // 2
    return damaged if damaged != content else content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
}


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        *(
            pytest.param(suffix, how, id=f"{suffix}-{name}")
            for suffix in ("nbi", "nbc")
            for name, how in DAMAGE.items()
        ),
        ("nbc", other_constant),
    ],
)
def test_a_damaged_file_is_replaced(imported, cache, suffix, damage):
    assert not was_cached(imported())
    (path,) = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [was_cached(imported()), was_cached(imported())] == [False, True]


def test_a_cache_does_not_outlive_a_constant_from_another_file(imported, tmp_path, monkeypatch):
    (tmp_path / "a_kernel.py").write_text("from settings import SHIFT\n" + SOURCE.replace("0x1234567", "SHIFT"))
    for shift in (1, 2):
        monkeypatch.setitem(sys.modules, "settings", SimpleNamespace(SHIFT=shift))
        compiled._fingerprint.cache_clear()
        assert imported()(10) == 10 + shift


def test_code_for_other_argument_types_is_not_run(imported, cache):
    kernel = imported()
    kernel(1), kernel(0.5)
    for_integers, for_floats = sorted(cache.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert not was_cached(imported(), 0.5)


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC, errno.EACCES])
@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_folder_may_become_read_only_or_full(imported, cache, monkeypatch, code, is_damaged):
    def refuse(*paths):
        raise OSError(code, "refused")

    was_cached(imported())
    for path in cache.rglob("*.nbi") if is_damaged else ():
        path.write_bytes(b"damaged")
    kernel = imported()
    monkeypatch.setattr("os.replace", refuse)  # Permissions would not stop the superuser.
    assert not was_cached(kernel, 0.5)
    assert was_cached(kernel) != is_damaged


def test_a_folder_may_give_way_to_a_file(imported, cache):
    kernel = imported()
    shutil.rmtree(cache)
    cache.touch()
    assert not was_cached(kernel)


def test_compiling_is_told_and_reading_the_cache_is_not(imported, caplog, monkeypatch):
    caplog.set_level("INFO", "imdpbridge")
    for _ in range(2):
        monkeypatch.setattr(compiled._notices, "due", 0.0)
        imported()(1)
    assert [message.split()[0] for message in caplog.messages] == ["Compiling"]
