"""No state of numba's cache stops a run or changes a result, and no forbidden folder hangs one."""

import errno
import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import numba
import pytest

import napari_isofmm as iso
from napari_isofmm.report.folder import check_folder
from napari_isofmm.stacks import DiskStack

SOURCE = "from napari_isofmm.kernels import kernel\n\n@kernel\ndef double(value):\n    return 2 * value\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a module with one kernel anew, as the next run would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.core.caching.AppDirs.user_cache_dir", str(tmp_path / "home"))
    (tmp_path / "doubling.py").write_text(SOURCE)

    def import_anew():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        monkeypatch.setitem(sys.modules, "doubling", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.double

    return import_anew


@pytest.fixture
def forbid(monkeypatch):
    """Forbids a folder as a Windows access control list does: `os.access` says yes, and making a file fails."""
    forbidden, open_path, open_descriptor = [], Path.open, os.open

    def is_forbidden(path):
        return any(Path(path).is_relative_to(folder) for folder in forbidden)

    def guarded_path(path, mode="r", *arguments, **options):
        if "r" not in mode and is_forbidden(path):
            raise PermissionError(errno.EACCES, "Access is denied")
        return open_path(path, mode, *arguments, **options)

    def guarded_descriptor(path, *arguments, **options):
        if is_forbidden(path) and sys._getframe(1).f_globals["__name__"] == "tempfile":
            pytest.fail("On Windows, tempfile would try this folder two billion times.")
        return open_descriptor(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", guarded_path)
    monkeypatch.setattr(os, "open", guarded_descriptor)
    return forbidden.append


def comes_from_the_cache(double):
    assert double(21) == 42
    return bool(double.stats.cache_hits)


def test_the_second_run_does_not_compile(start):
    """This also notices when numba changes the classes that the cache builds on."""
    assert not comes_from_the_cache(start())
    assert comes_from_the_cache(start())


def zeros_in_the_middle(content):
    third = len(content) // 3
    return content[:third] + bytes(third) + content[2 * third :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-40], zeros_in_the_middle])
def test_a_damaged_file_is_compiled_again_and_mended(start, tmp_path, suffix, damage):
    start()(21)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not comes_from_the_cache(start())
    assert comes_from_the_cache(start())


def test_older_code_under_a_new_index_is_not_used(start, tmp_path):
    """A process that is killed between writing the two leaves this."""
    start()(21)
    [code] = tmp_path.rglob("*.nbc")
    older = code.read_bytes()
    (tmp_path / "doubling.py").write_text(SOURCE.replace("2 *", "30 *"))
    assert start()(1) == 30
    code.write_bytes(older)
    assert start()(1) == 30


def test_code_for_other_types_is_not_used(start, tmp_path):
    double = start()
    assert (double(1), double(1.25)) == (2, 2.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert start()(1.25) == 2.5


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_can_be_neither_read_nor_written_is_done_without(start, tmp_path, suffix):
    start()(21)
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.unlink()
    file.mkdir()  # stops even the superuser
    assert not comes_from_the_cache(start())


def test_a_forbidden_package_folder_gives_way_to_the_users(start, tmp_path, forbid):
    forbid(tmp_path / "__pycache__")
    start()(21)
    assert list((tmp_path / "home").rglob("*.nbc"))
    assert comes_from_the_cache(start())


def test_with_every_folder_forbidden_nothing_is_cached(start, tmp_path, forbid):
    forbid(tmp_path)
    assert not comes_from_the_cache(start())
    assert not list(tmp_path.rglob("*.nbc"))


def test_kernels_run_if_numba_changes_its_cache(start, monkeypatch):
    monkeypatch.delitem(sys.modules, "napari_isofmm.kernel_cache", raising=False)
    monkeypatch.delattr("numba.core.caching.CompileResultCacheImpl")
    assert not comes_from_the_cache(start())


def test_forbidden_folders_for_results_and_working_space_are_refused_at_once(tmp_path, forbid, monkeypatch):
    forbid(tmp_path)
    with pytest.raises(iso.InputError, match="Nothing can be written"):
        check_folder(tmp_path / "new" / "results", ["regions.csv"])
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(iso.InputError, match="TMPDIR"):
        DiskStack((2, 3, 4), "float32")
