"""run.json: the first file of a run, and all that is needed to open or resume it."""

import functools
import platform
import time
from dataclasses import asdict, dataclass, field, fields
from importlib import metadata
from pathlib import Path

from testbed.bench.load import bench_tables, build_bench
from testbed.bench.schema import Bench
from testbed.errors import InputError, StorageError
from testbed.records.files import commit_bytes, is_empty
from testbed.records.sealed import DamageError, Record, read_sealed, seal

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


@dataclass(frozen=True)
class Manifest:
    kind: str  # "run" or "calibration"
    header: Record
    bench: Record  # the bench file's tables
    sessions: list[Record] = field(default_factory=list)  # one for each time it was written to
    status: str = "incomplete"
    error: str | None = None
    # How many there were when this was written, so that the loss of the last ones shows.
    steps: int = 0
    rounds: int = 0
    checksums: dict[str, str] = field(default_factory=dict)  # of the .npz files, once it has ended


def write_manifest(folder: Path, manifest: Manifest) -> None:
    for name in (MANIFEST, SPARE):
        commit_bytes(folder / name, seal(asdict(manifest)))


def read_manifest(folder: Path) -> Manifest:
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
        stored = read_sealed(folder / MANIFEST)
    except DamageError as damage:
        try:
            stored = read_sealed(folder / SPARE)
        except DamageError:
            raise StorageError(
                f"{damage.path} is damaged: {damage.cause}, and {SPARE} is no better. Restore one "
                "from a copy. Without them, the captures still open in any SigMF reader."
            ) from None
    return Manifest(**{key.name: stored[key.name] for key in fields(Manifest)})


def portable_tables(bench: Bench, folder: Path) -> Record:
    """The bench, with a channel file inside `folder` named relative to it so that it can move."""
    tables = bench_tables(bench)
    if bench.simulation.channel_file is not None:
        path, root = bench.simulation.channel_file.resolve(), folder.resolve()
        stored = path.relative_to(root).as_posix() if path.is_relative_to(root) else str(path)
        tables["simulation"]["channel_file"] = stored
    return tables


def restore_bench(tables: Record, folder: Path) -> Bench:
    simulation = dict(tables.get("simulation", {}))
    if "channel_file" in simulation:
        simulation["channel_file"] = str(folder.resolve() / simulation["channel_file"])
    return build_bench({**tables, "simulation": simulation}, str(folder / MANIFEST), check=False)


def new_session(first_step: int, first_round: int) -> Record:
    return {
        "time_s": time.time(),
        "first_step": first_step,
        "first_round": first_round,
        "versions": versions(),
    }


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "system": platform.system()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found
