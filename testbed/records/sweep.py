"""A sweep's folder: sweep.json says what was asked, and points/ holds one file for each point."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import JsonValue

from testbed.bench.schema import Bench
from testbed.errors import Error, InputError
from testbed.model.devices import least_real
from testbed.model.network import DIRECTIONS, Direction
from testbed.model.results import DirectionResult, UserResult
from testbed.model.stored import StoredModel, optional, plain
from testbed.records.files import commit_bytes, make_folder
from testbed.records.manifest import read_manifest
from testbed.records.sealed import FORMAT, DamageError, Record, read_model, seal
from testbed.records.tables import commit_csv

MANIFEST, POINTS, TABLE = "sweep.json", "points", "sweep.csv"
# The axes are in the table's order, in which the last one changes fastest.
AXES = ("antennas", "bits", "method", "target_db", "seed")

Grid = Mapping[str, Sequence[int | float | str]]  # an axis that is left out keeps the bench's value
Settings = Mapping[str, JsonValue]  # the settings that every point shares
Origin = Literal["model", "simulated", "emulated", "hardware"]
SinrKind = Literal["model", "predicted", "measured"]
Status = Literal["met", "missed", "diverged", "infeasible", "failed"]


class SweepManifest(StoredModel):
    """The content of sweep.json."""

    kind: Literal["sweep"]
    version: str
    source: Origin
    grid: Grid
    solver_only: bool
    settings: Settings
    payload_sha512: str | None = optional(None)
    channel_source: str | None
    bench: Bench  # as it was when the sweep began


class Point(StoredModel):
    """One point's settings and outcome. A setting that differs between radios is "mixed"."""

    antennas: int | Literal["mixed"]
    bits: int | Literal["inf", "mixed"]
    method: str
    target_db: float | Literal["max", "mixed"]
    seed: int
    source: Origin
    status: Status
    power_units: Literal["model", "nominal", "calibrated"] | None = None
    uplink: DirectionResult | None = None
    downlink: DirectionResult | None = None
    max_target_db: float | None = None  # for an infeasible point, the largest common target
    message: str | None = None
    run: str | None = None  # on real radios, its run's folder within the sweep's
    # The first point that was measured on the same sounding.
    sounded_at_point: int | None = optional(None)
    notes: tuple[str, ...] = optional(())  # on any sensitivity that lowered gains cost it

    def of(self, direction: Direction) -> DirectionResult | None:
        """Return one direction's result, unless the point is infeasible or failed."""
        return self.uplink if direction == "uplink" else self.downlink

    def power_dbm(self, direction: Direction, objective: str = "total") -> float | None:
        """Return one direction's total power, or that of its hardest-driven antenna."""
        if (part := self.of(direction)) is None:
            return None
        return part.peak_power_dbm(direction) if objective == "peak" else part.total_power_dbm

    def users(self, direction: Direction) -> list[UserResult]:
        """Return one direction's users. A point that is infeasible or failed has none."""
        return part.users if (part := self.of(direction)) else []

    def least_sinr_db(self, direction: Direction, kind: SinrKind) -> float | None:
        """Return the worst user's SINR, or None if any user's is unknown."""
        sinrs_db = [getattr(user, f"{kind}_db") for user in self.users(direction)]
        return None if None in sinrs_db else min(sinrs_db, default=None)

    def bit_errors(self, direction: Direction) -> tuple[int, int]:
        """Return how many bits were wrong and how many were counted, over all users."""
        counts = [(user.ber or 0, user.bits_sent or 0) for user in self.users(direction)]
        return sum(round(ber * bits) for ber, bits in counts), sum(bits for _, bits in counts)


@dataclass(frozen=True, eq=False)
class Sweep:
    """A sweep's folder, with the points that are done by their number from 1."""

    folder: Path
    manifest: SweepManifest
    points: dict[int, Point]

    @classmethod
    def create(cls, folder: Path, manifest: SweepManifest) -> "Sweep":
        """Begin a sweep in an empty folder."""
        commit_bytes(folder / MANIFEST, seal(manifest))
        return cls(folder, manifest, {})

    @property
    def size(self) -> int:
        """The number of points in its grid."""
        return math.prod(map(len, self.manifest.grid.values()))

    @property
    def source(self) -> Origin:
        """The origin of its numbers. It is "hardware" only if all its points' radios were real."""
        if self.manifest.source != "hardware":
            return self.manifest.source
        return least_real(point.source for point in self.points.values())

    def in_order(self) -> list[Point]:
        """Return the points that are done, in the table's order."""
        return [self.points[number] for number in sorted(self.points)]

    def unfinished(self) -> list[int]:
        """Return the missing points' numbers, then those of failed ones, which may fail again."""
        missing = [number for number in range(1, self.size + 1) if number not in self.points]
        return missing + list(self.failures())

    def failures(self) -> dict[int, str | None]:
        """Return the message of each failed point, by its number."""
        return {n: p.message for n, p in sorted(self.points.items()) if p.status == "failed"}

    def counts(self) -> dict[str, int]:
        """Return how many points have each status."""
        statuses = [point.status for point in self.points.values()]
        return {status: statuses.count(status) for status in get_args(Status)}

    def commit(self, number: int, point: Point) -> None:
        """Store one point."""
        point = _with_real_source(point, self.folder)
        commit_bytes(make_folder(self.folder / POINTS) / f"{number:06d}.json", seal(point))
        self.points[number] = point
        if point.source != self.manifest.source:  # other programs may read only sweep.json
            stated = self.manifest.model_copy(update={"source": self.source})
            commit_bytes(self.folder / MANIFEST, seal(stated))

    def write_table(self) -> None:
        """Store sweep.csv, with a row for each point that is done."""
        if self.points:
            commit_csv(self.folder / TABLE, self.rows())

    def rows(self) -> list[Record]:
        """Return a row of the table for each point that is done."""
        rows = [_row(number, point) for number, point in sorted(self.points.items())]
        for columns in (_burst_columns, _data_columns):
            extras = [columns(point) for point in self.in_order()]
            if any(any(extra.values()) for extra in extras):  # some point has a value in them
                rows = [row | extra for row, extra in zip(rows, extras, strict=True)]
        experiment = self.manifest.bench.experiment
        # These come last, so that the columns before them keep their places.
        for row, point in zip(rows, self.in_order(), strict=True):
            for way in DIRECTIONS:
                row[f"{way}_least_predicted_db"] = point.least_sinr_db(way, "predicted")
            row["sounded_at_point"] = point.sounded_at_point
            for way in DIRECTIONS:
                if experiment.objective == "peak":
                    row[f"{way}_peak_power_dbm"] = point.power_dbm(way, "peak")
                if experiment.payload:
                    wrong = [user.payload_bytes_wrong for user in point.users(way)]
                    counted = [each for each in wrong if each is not None]
                    row[f"{way}_payload_bytes_wrong"] = sum(counted) if counted else None
        return [plain(row) for row in rows]


class SweepResult(dict[str, Any]):
    """A finished sweep, as a dictionary whose keys are also attributes.

    `points` has the rows of sweep.csv, which `pandas.DataFrame` takes as they are. `folder` and
    `table` are None if the sweep was not recorded.
    """

    def __init__(self, sweep: Sweep, *, recorded: bool = True) -> None:
        self.source, self.counts, self.points = sweep.source, sweep.counts(), sweep.rows()
        self.folder = sweep.folder if recorded else None
        self.table = sweep.folder / TABLE if recorded else None
        super().__init__(plain({"format": FORMAT, "status": "complete", **vars(self)}))


def open_sweep(folder: Path) -> Sweep:
    """Read a sweep. A point whose file is damaged counts as not done."""
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} is not a sweep: it has no {MANIFEST}. Check --out.")
    sweep = Sweep(folder, read_model(folder / MANIFEST, SweepManifest), {})
    for number in range(1, sweep.size + 1):
        with suppress(DamageError):
            stored = read_model(folder / POINTS / f"{number:06d}.json", Point)
            sweep.points[number] = _with_real_source(stored, folder)
    return sweep


def _with_real_source(point: Point, folder: Path) -> Point:
    """Return the point with the kind of radios that its run found at the bench's addresses."""
    if point.source == "hardware" and point.run:
        with suppress(Error):  # its run never began, or has been removed
            found = read_manifest(folder / point.run).header.radio_kind
            return point.model_copy(update={"source": found})
    return point


def _row(number: int, point: Point) -> Record:
    row = {"point": number, **{key: getattr(point, key) for key in (*AXES, "source", "status")}}
    causes = [point.message]
    for way in DIRECTIONS:
        users = point.users(way)
        causes += [user.cause for user in users]
        row[f"{way}_power_dbm"] = point.power_dbm(way)
        row[f"{way}_users_met"] = sum(bool(user.met) for user in users) if users else None
        row[f"{way}_least_model_db"] = point.least_sinr_db(way, "model")
        row[f"{way}_least_measured_db"] = point.least_sinr_db(way, "measured")
    row["max_target_db"] = point.max_target_db
    if point.target_db == "max" and point.uplink:
        row["max_target_db"] = min(user.target_db for user in point.uplink.users)
    message = next(filter(None, [*causes, *point.notes]), None)
    return row | {"power_units": point.power_units, "run": point.run, "message": message}


def _burst_columns(point: Point) -> Record:
    return {f"{w}_excluded_share": getattr(point.of(w), "excluded_share", None) for w in DIRECTIONS}


def _data_columns(point: Point) -> Record:
    columns: Record = {}
    for way in DIRECTIONS:
        errors, bits = point.bit_errors(way)
        columns |= {f"{way}_ber": errors / bits if bits else None, f"{way}_bits_sent": bits}
    return columns
