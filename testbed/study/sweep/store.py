"""A sweep's folder: sweep.json says what was asked, and points/ holds one file for each point."""

from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from testbed.bench.load import bench_tables
from testbed.errors import InputError
from testbed.records.files import commit_bytes, make_folder
from testbed.records.sealed import DamageError, Record, read_sealed, seal
from testbed.study.sweep.grid import points_of
from testbed.study.sweep.plan import Plan, Request

MANIFEST = "sweep.json"
POINTS = "points"
STATUSES = ("met", "missed", "diverged", "infeasible", "failed")


@dataclass(frozen=True, eq=False)
class Sweep:
    folder: Path
    manifest: Record
    points: dict[int, Record]  # those that are done, by their number from 1

    @property
    def request(self) -> Request:
        return Request(*(self.manifest[key] for key in ("grid", "solver_only", "settings")))

    @property
    def size(self) -> int:
        return len(points_of(self.request.grid))

    def unfinished(self) -> list[int]:
        """The failed ones come last, so that one that always fails cannot hold up the rest."""
        missing = [number for number in range(1, self.size + 1) if number not in self.points]
        return missing + sorted(n for n, r in self.points.items() if r["status"] == "failed")

    def counts(self) -> dict[str, int]:
        statuses = [record["status"] for record in self.points.values()]
        return {status: statuses.count(status) for status in STATUSES}

    def commit(self, number: int, record: Record) -> None:
        commit_bytes(make_folder(self.folder / POINTS) / _name(number), seal(record))
        self.points[number] = record


def create_sweep(folder: Path, plan: Plan) -> Sweep:
    if plan.channel:
        plan.channel.store(plan.bench, folder)
    manifest = {
        "kind": "sweep",
        "version": metadata.version("comp-testbed"),
        "source": plan.tasks[0].source,
        "grid": plan.request.grid,
        "solver_only": plan.request.solver_only,
        "settings": plan.request.settings,
        "channel_source": plan.channel and plan.channel.source,
        "bench": bench_tables(plan.bench),
    }
    commit_bytes(folder / MANIFEST, seal(manifest))
    return Sweep(folder, manifest, {})


def open_sweep(folder: Path) -> Sweep:
    """A point whose file is damaged counts as not done."""
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} is not a sweep: it has no {MANIFEST}. Check --out.")
    sweep = Sweep(folder, read_sealed(folder / MANIFEST), {})
    for number in range(1, sweep.size + 1):
        with suppress(DamageError):
            sweep.points[number] = read_sealed(folder / POINTS / _name(number))
    return sweep


def _name(number: int) -> str:
    return f"{number:06d}.json"
