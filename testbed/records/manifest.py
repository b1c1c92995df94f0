"""run.json: the first file of a run, and all that is needed to open or resume it."""

import functools
import platform
from importlib import metadata
from pathlib import Path
from typing import Literal

from testbed.bench.load import bench_tables, build_bench
from testbed.bench.schema import Bench
from testbed.errors import InputError, StorageError
from testbed.model.results import CalibrationHeader, RunHeader, RunStatus
from testbed.model.stored import StoredModel
from testbed.records.files import commit_bytes, is_empty
from testbed.records.sealed import DamageError, Record, read_model, seal

MANIFEST = "run.json"
SPARE = "run.spare.json"  # the same again, since nothing opens without it
# What else the commands write, by the file that tells.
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
    bench: Record  # the bench file's tables
    sessions: list[Opening]
    status: RunStatus
    error: str | None
    # How many there were when this was written, so that the loss of the last ones shows.
    steps: int
    rounds: int
    checksums: dict[str, str]  # of the .npz files, once it has ended


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Store run.json and its spare."""
    for name in (MANIFEST, SPARE):
        commit_bytes(folder / name, seal(manifest))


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
        inside = sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))
        cure = (
            f"Give one run, such as {inside[-1]}" if inside else "Give the folder that a run wrote"
        )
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


def portable_tables(bench: Bench, folder: Path) -> Record:
    """Return the bench's tables, with paths inside `folder` relative, so that it can move."""
    tables = bench_tables(bench)
    if bench.simulation.channel_file is not None:
        path, root = bench.simulation.channel_file.resolve(), folder.resolve()
        stored = path.relative_to(root).as_posix() if path.is_relative_to(root) else str(path)
        tables["simulation"]["channel_file"] = stored
    return tables


def restore_bench(tables: Record, folder: Path) -> Bench:
    """Rebuild the bench that `portable_tables` stored."""
    simulation = dict(tables.get("simulation", {}))
    if "channel_file" in simulation:
        simulation["channel_file"] = str(folder.resolve() / simulation["channel_file"])
    return build_bench({**tables, "simulation": simulation}, str(folder / MANIFEST), check=False)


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
