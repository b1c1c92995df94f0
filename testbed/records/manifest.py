"""run.json: the first file of a run, and all that is needed to open or resume it."""

import functools
import platform
from importlib import metadata
from pathlib import Path
from typing import Literal

from testbed.bench.load import with_defaults
from testbed.bench.schema import Bench
from testbed.errors import InputError, StorageError
from testbed.model.results import CalibrationHeader, RunHeader, RunStatus
from testbed.model.stored import StoredModel, optional
from testbed.records.files import is_empty
from testbed.records.sealed import DamageError, read_model

MANIFEST = "run.json"
SPARE = "run.spare.json"  # a second copy, since nothing opens without the manifest
# The other folders that commands write, by the file that identifies each.
_OTHER_FOLDERS = {
    "sweep.json": "a sweep, whose results are its sweep.csv and report.html",
    "paper.json": "the paper's figures, which are in its report.html",
    "detections.json": "what `testbed sound` found; `testbed solve` takes its channel",
    "result.json": "a result.json but no run.json, as `solve --out` and `replay --out` leave it",
}
_PACKAGES = ("comp-testbed", "numpy", "scipy", "pyzmq", "pyadi-iio", "pylibiio")


class Opening(StoredModel):
    """One time that a folder was opened for writing: its start, or a resumption."""

    time_s: float
    first_step: int
    first_round: int
    versions: dict[str, str]


class Manifest(StoredModel):
    """The content of run.json."""

    kind: Literal["run", "calibration"]
    header: RunHeader | CalibrationHeader
    bench: Bench  # as `portable_bench` gives it
    sessions: list[Opening]
    status: RunStatus
    error: str | None
    # The numbers of steps and rounds when this was written, so that losing the last ones shows.
    steps: int
    rounds: int
    only_steps: tuple[int, ...] = optional(())  # the steps of a run extracted from a longer one
    checksums: dict[str, str]  # by .npz file, once the run has ended


def read_manifest(folder: Path) -> Manifest:
    """Read run.json, or its spare. For a folder that is no run, the error says what it is."""
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give the folder that a run wrote.")
    if not (folder / MANIFEST).exists() and not (folder / SPARE).exists():
        if is_empty(folder):
            raise InputError(f"{folder} is empty: no run has begun there. Start one afresh.")
        for name, what in _OTHER_FOLDERS.items():
            if (folder / name).exists():
                raise InputError(
                    f"{folder} is not a run: it holds {what}. Give the folder that a run wrote."
                )
        cure = "Give the folder that a run wrote"
        if inside := sorted(path.parent for path in folder.glob(f"*/{MANIFEST}")):
            cure = f"Give one run, such as {inside[-1]}"
        raise InputError(f"{folder} is not a run: it has no {MANIFEST}. {cure}.")
    try:
        return read_model(folder / MANIFEST, Manifest)
    except DamageError as damage:
        try:
            return read_model(folder / SPARE, Manifest)
        except DamageError:
            raise StorageError(
                f"{damage.path} is damaged: {damage.cause}, and {SPARE} is no better. Restore one "
                "from a copy. Without them, the captures still open in any SigMF reader."
            ) from None


def portable_bench(bench: Bench, folder: Path) -> Bench:
    """Return the bench to store: a channel file inside `folder` is relative, so both can move."""
    if bench.simulation.channel_file is not None:
        path, root = bench.simulation.channel_file.resolve(), folder.resolve()
        stored = path.relative_to(root) if path.is_relative_to(root) else path
        bench = _with_channel_file(bench, stored)
    return with_defaults(bench)


def restore_bench(stored: Bench, folder: Path) -> Bench:
    """Return the bench that `portable_bench` stored, with its channel file's present path."""
    file = stored.simulation.channel_file
    return stored if file is None else _with_channel_file(stored, folder.resolve() / file)


def _with_channel_file(bench: Bench, channel_file: Path) -> Bench:
    simulation = bench.simulation.model_copy(update={"channel_file": channel_file})
    return bench.model_copy(update={"simulation": simulation})


@functools.cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that a result depends on."""
    found = {"python": platform.python_version(), "system": platform.system()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found
