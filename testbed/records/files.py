"""Files that appear whole or not at all, and the folders that commands write into."""

import errno
import io
import itertools
import json
import os
import secrets
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError, StorageError
from testbed.model.stored import plain, safe_name

LOCK = ".lock"
SIMULATED_CHANNEL = "simulated_channel.npz"
_PARTIAL = ".partial-"


def commit_bytes(path: Path, data: bytes) -> None:
    """Write a file atomically: after a crash, `path` is as it was or is all of `data`."""
    with _committing(path) as partial:
        _write(partial, data)


def commit_json(path: Path, value: object) -> None:
    """Write strict JSON atomically."""
    commit_bytes(path, json_bytes(value))


def commit_npz(path: Path, /, **arrays: Any) -> None:
    """Write named arrays atomically."""
    commit_bytes(path, npz_bytes(arrays))


def commit_folder(path: Path, files: Mapping[str, bytes]) -> None:
    """Write a new folder, which appears with all of its files or not at all."""
    with _committing(path) as partial:
        partial.mkdir()
        for name, data in files.items():
            _write(partial / name, data)
        _sync_folder(partial)


def make_folder(path: Path) -> Path:
    """Make a folder durably if it is not there yet, and return it."""
    with storing(path):
        if not path.is_dir():
            path.mkdir(parents=True, exist_ok=True)
            _sync_folder(path.parent)
    return path


def new_folder(out: Path | None, stem: str) -> Path:
    """Make and return `out`, which must be absent or empty. The default is runs/<stem>-<time>."""
    if out is None:
        name = f"{safe_name(stem) or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
        parent = make_folder(Path("runs"))
        for count in itertools.count(1):
            out = parent / (name if count == 1 else f"{name}-{count}")
            with storing(out), suppress(FileExistsError):
                out.mkdir()
                _sync_folder(parent)
                return out
    assert out is not None
    with storing(out):
        for part in (out, *out.parents):
            if os.path.lexists(part) and not part.is_dir():
                raise InputError(f"{part} is a file, not a folder. Give --out another name.")
        if out.is_dir() and not is_empty(out):
            text = f"{out} is not empty, and nothing is ever overwritten. Give --out a new folder."
            if (out / "rounds").is_dir() or (out / "sweep.json").exists():
                text += " (An unfinished run or sweep goes on with --resume.)"
            raise InputError(text)
    return make_folder(out)


def lock_folder(folder: Path) -> ExitStack:
    """Keep other writers out of a folder, until the result is closed or this process ends."""
    from filelock import FileLock, Timeout  # slow to import, and few commands need it

    # A soft lock is a marker file, which would outlive a killed process.
    lock = FileLock(folder / LOCK, blocking=False, thread_local=False, fallback_to_soft=False)
    held = ExitStack()
    with storing(folder):
        try:
            held.enter_context(lock)
        except Timeout:
            raise InputError(
                f"{folder} is being written by another process. Wait for it, or stop it."
            ) from None
        except OSError as error:
            # A network share without locks can still hold a run.
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL):
                raise
    return held


def is_empty(folder: Path) -> bool:
    """Return whether `folder` holds nothing but what a run leaves if killed before it begins."""
    return all(
        entry.name in (LOCK, SIMULATED_CHANNEL) or entry.name.startswith(_PARTIAL)
        for entry in folder.iterdir()
    )


def remove_partial(folder: Path) -> None:
    """Clear away what a killed writer had not committed."""
    for entry in folder.glob(f"{_PARTIAL}*"):
        with storing(entry):
            _remove(entry)


def json_bytes(value: object) -> bytes:
    """Return `value` as strict, indented JSON."""
    return (json.dumps(plain(value), indent=1, allow_nan=False) + "\n").encode()


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    """Return named arrays as an .npz file with no pickles."""
    values: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    if pickled := [name for name, value in values.items() if value.dtype.hasobject]:
        raise TypeError(f"{pickled} could only be stored as pickles")
    buffer = io.BytesIO()
    np.savez(buffer, **values)
    return buffer.getvalue()


@contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a `StorageError` that says what to do."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = (
            "Free some space" if full else "Check the folder and its permissions, or change --out"
        )
        raise StorageError(
            f"{path} could not be written: {error.strerror or error}. What was finished before "
            f"is kept. {cure}, then try again."
        ) from None


@contextmanager
def _committing(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write, and then rename it to `path`."""
    partial = path.with_name(_PARTIAL + secrets.token_hex(6))
    with storing(path):
        try:
            yield partial
            partial.replace(path)
        except BaseException:
            with suppress(OSError):
                _remove(partial)
            raise
        _sync_folder(path.parent)


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def _write(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    # Windows and some network shares cannot open or sync a folder.
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
