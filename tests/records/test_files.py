import errno
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from testbed.errors import InputError, StorageError
from testbed.records.files import commit_bytes, commit_json, commit_npz, lock_folder, new_folder


def test_json_is_strict_and_takes_numpy(tmp_path):
    value = {"a": [np.nan, -np.inf, np.float32(0.5)], "b": np.arange(2), "c": (np.True_, "é")}
    commit_json(tmp_path / "x.json", value)
    stored = json.loads((tmp_path / "x.json").read_text())
    assert stored == {"a": [None, None, 0.5], "b": [0, 1], "c": [True, "é"]}


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(TypeError, match="pickle"):
        commit_npz(tmp_path / "x.npz", a=None)
    assert not list(tmp_path.iterdir())


def test_a_refused_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    resource = pytest.importorskip("resource")
    commit_bytes(tmp_path / "x", b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(StorageError, match=r"x could not be written.*Free some space"):
            commit_bytes(tmp_path / "x", bytes(2**23))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"x": b"old"}


def test_a_lock_holds_against_its_own_process_and_any_thread_can_end_it(tmp_path):
    lock = lock_folder(tmp_path)
    with pytest.raises(InputError, match="another process"):
        lock_folder(tmp_path)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(lock.close).result()
    with lock_folder(tmp_path):
        assert [path.name for path in tmp_path.iterdir()] == [".lock"]
    with pytest.raises(StorageError, match="could not be written"):
        lock_folder(tmp_path / ".lock" / "below")


@pytest.mark.parametrize("refusal", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_share_without_locks_takes_a_run_and_keeps_no_stale_lock(tmp_path, monkeypatch, refusal):
    def flock(descriptor, operation):
        raise OSError(refusal, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with lock_folder(tmp_path), lock_folder(tmp_path):
        assert {path.name for path in tmp_path.iterdir()} <= {".lock"}


def test_default_folders_never_collide_or_escape(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        folders = set(pool.map(lambda _: new_folder(None, "../../my lab: 1/é"), range(16)))
    assert len(folders) == 16
    assert all(f.parent == Path("runs") and f.name.startswith("my-lab-1-2") for f in folders)
    assert new_folder(None, "实验").name.startswith("run-")


def test_out_has_to_be_absent_or_empty(tmp_path):
    out = tmp_path / "a" / "b"
    assert new_folder(out, "x") == out == new_folder(out, "x")
    (out / "bench.toml").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        new_folder(out, "x")
    for blocked in (out / "bench.toml", out / "bench.toml" / "below"):
        with pytest.raises(InputError, match=r"bench\.toml is a file"):
            new_folder(blocked, "x")
    assert (out / "bench.toml").read_text() == "mine"
