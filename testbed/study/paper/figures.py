"""The data behind each figure: rows for every drop, and the points of the curves made from them.

A row's fields are the columns of its CSV file. All figures but the last hold model values. The last
is not in the paper, and is measured through real quantisers.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.bench.load import load_bench
from testbed.bench.override import override, reshape
from testbed.dsp.converters import Converter
from testbed.errors import ConvergenceError, InfeasibleError, RadioError
from testbed.model.arrays import Complex, Real, db, from_db
from testbed.model.network import DIRECTIONS, Topology
from testbed.model.results import RunResult
from testbed.records.tables import grouped, median_power_dbm
from testbed.sim.randomness import stream
from testbed.solver.distributed import LearntUplink, distributed_uplink
from testbed.solver.limits import MET_WITHIN_DB
from testbed.solver.model import downlink_sinr, uplink_sinr
from testbed.solver.problem import Solution
from testbed.solver.solve import solve
from testbed.study.paper import scenario
from testbed.study.paper.scenario import NEAR_DB, QUANTIZER, TARGET_DB, Bits, Scope


@dataclass(frozen=True)
class PowerRow:
    """One method's total uplink power on one drop, if it met the target."""

    cells: int
    antennas: int
    bits: Bits
    method: str
    target_db: float
    drop: int
    status: str
    power_dbm: float | None


@dataclass(frozen=True)
class PowerPoint:
    """One method at one target: how many drops had each status, and their median power."""

    cells: int
    antennas: int
    bits: Bits
    method: str
    target_db: float
    drops: int
    met: int
    missed: int
    diverged: int
    infeasible: int
    failed: int
    median_power_dbm: float | None


def power_rows(scope: Scope, drop: int) -> Iterator[PowerRow]:
    """Solve one drop at every target.

    Q-iCoMP's rows come from the method "optimal", which finds its fixed point in far fewer steps.
    """
    for shape, bits in itertools.product(scenario.POWER_SHAPES, scenario.POWER_BITS):
        cells, _, antennas = shape
        H = scope.channel(shape, drop)
        for target_db, best in _optima(H, scope, bits):
            own = best if best == "infeasible" else _attempt(H, target_db, bits, "q-percell")
            for method, found in (("q-icomp", best), ("q-percell", own)):
                yield PowerRow(cells, antennas, bits, method, target_db, drop, *_outcome(found))


def power_points(rows: Sequence[PowerRow]) -> Iterator[PowerPoint]:
    """Summarise the drops of each method and target."""
    groups = grouped(rows, lambda r: (r.cells, r.antennas, r.bits, r.method, r.target_db))
    for key, group in groups.items():
        n = Counter(row.status for row in group)
        counts = n["met"], n["missed"], n["diverged"], n["infeasible"], n["failed"]
        median_dbm = median_power_dbm((row.status, row.power_dbm) for row in group)
        yield PowerPoint(*key, len(group), *counts, median_dbm)


@dataclass(frozen=True)
class DualityRow:
    """One drop's optimal uplink and downlink totals, and any SINR's largest miss of the target."""

    antennas: int
    bits: Bits
    target_db: float
    drop: int
    status: str
    uplink_power_dbm: float | None
    downlink_power_dbm: float | None
    sinr_error_db: float | None


@dataclass(frozen=True)
class DualityPoint:
    """The median totals of both directions at one target, and the largest errors on any drop."""

    antennas: int
    bits: Bits
    target_db: float
    drops: int
    met: int
    infeasible: int
    failed: int
    median_uplink_power_dbm: float | None
    median_downlink_power_dbm: float | None
    largest_gap_db: float | None
    largest_sinr_error_db: float | None


def duality_rows(scope: Scope, drop: int) -> Iterator[DualityRow]:
    """Solve one drop, and work out the downlink's power and SINRs afresh from its precoders."""
    for shape, bits in itertools.product(scenario.DUALITY_SHAPES, scenario.DUALITY_BITS):
        H = scope.channel(shape, drop)
        for target_db, found in _optima(H, scope, bits):
            down_dbm = error_db = None
            if not isinstance(found, str):
                up = uplink_sinr(H, found.combiners, found.uplink_power, found.beta)
                down = downlink_sinr(H, found.precoders, found.beta)
                down_dbm = float(db(found.antenna_power.sum()))
                error_db = float(abs(db(np.array([up, down])) - target_db).max())
            yield DualityRow(shape[2], bits, target_db, drop, *_outcome(found), down_dbm, error_db)


def duality_points(rows: Sequence[DualityRow]) -> Iterator[DualityPoint]:
    """Summarise the drops of each target."""
    for key, group in grouped(rows, lambda r: (r.antennas, r.bits, r.target_db)).items():
        n = Counter(row.status for row in group)
        met = [row for row in group if row.status == "met"]
        up_dbm = median_power_dbm((row.status, row.uplink_power_dbm) for row in group)
        down_dbm = median_power_dbm((row.status, row.downlink_power_dbm) for row in group)
        values = [(r.uplink_power_dbm, r.downlink_power_dbm, r.sinr_error_db) for r in met]
        up, down, error = np.array(values, float).reshape(-1, 3).T
        worst_db = (float(abs(up - down).max()), float(error.max())) if met else (None, None)
        counts = len(group), n["met"], n["infeasible"], n["failed"]
        yield DualityPoint(*key, *counts, up_dbm, down_dbm, *worst_db)


@dataclass(frozen=True)
class SinrRow:
    """One user's uplink SINR under one method. An unsolved drop has one row, with no user."""

    method: str
    drop: int
    user: int | None
    sinr_db: float | None
    status: str
    steps: int | None
    total_power_dbm: float | None


@dataclass(frozen=True)
class SinrPoint:
    """The distribution of one method's SINRs, and its power over Q-iCoMP's on the same drop."""

    method: str
    drops: int
    diverged: int
    left_out: int
    users: int
    share_under_target: float
    share_half_db_under: float
    percentile_5_db: float
    least_db: float
    median_power_dbm: float | None
    median_extra_power_db: float | None
    median_steps: float
    percentile_95_extra_power_db: float | None  # A drop that diverges counts as infinite.
    mean_power_excess_db: float | None  # the ratio of mean powers, on drops that do not diverge


def sinr_rows(scope: Scope, drop: int) -> list[SinrRow]:
    """Solve one drop by each method. Here Q-iCoMP is the paper's own iteration."""
    H = scope.channel(scenario.SINR_SHAPE, drop)
    converter = Converter(scenario.SINR_BITS, QUANTIZER)

    def users(method: str, status: str, steps: int, beams: Complex, mw: Real) -> Iterator[SinrRow]:
        for user, sinr_db in enumerate(db(uplink_sinr(H, beams, mw, converter.beta)).flat):
            yield SinrRow(method, drop, user, float(sinr_db), status, steps, float(db(mw.sum())))

    rows: list[SinrRow] = []
    for method in ("q-icomp", "q-percell"):
        found = _attempt(H, TARGET_DB, scenario.SINR_BITS, method)
        if isinstance(found, str):
            # There is no solution to compare, so the drop is counted and drawn for no method.
            return [SinrRow(method, drop, None, None, found, None, None)]
        rows += users(method, found.status, found.steps, found.combiners, found.uplink_power)
    if drop < scope.distributed_drops:
        for name in scenario.DISTRIBUTED:
            got = _distributed(scope, name, drop)
            rows += users(name, "estimated", got.steps, got.combiners, got.power_mw)
    return rows


def sinr_points(rows: Sequence[SinrRow]) -> Iterator[SinrPoint]:
    """Summarise the users of each method."""
    solved = [row for row in rows if row.user is not None]
    least_dbm = {row.drop: row.total_power_dbm for row in solved if row.method == "q-icomp"}
    for method, group in grouped(solved, lambda row: row.method).items():
        short_db = TARGET_DB - np.array([row.sinr_db for row in group])
        drops = [row for row in group if row.user == 0]
        power_dbm = np.array([row.total_power_dbm for row in drops])
        best_dbm = np.array([least_dbm[row.drop] for row in drops])
        extra_db = power_dbm - best_dbm
        # A distributed method's power counts whatever SINRs it reaches.
        statuses = ["met" if row.status == "estimated" else row.status for row in drops]
        met = np.array(statuses) == "met"
        tail_db = float(np.percentile(np.where(met, extra_db, np.inf), 95, method="higher"))
        own_mw, best_mw = from_db(power_dbm[met]).sum(), from_db(best_dbm[met]).sum()
        yield SinrPoint(
            method=method,
            drops=len(drops),
            diverged=statuses.count("diverged"),
            left_out=len(rows) - len(solved),
            users=len(group),
            share_under_target=float(np.mean(short_db > MET_WITHIN_DB)),
            share_half_db_under=float(np.mean(short_db >= NEAR_DB)),
            percentile_5_db=float(TARGET_DB - np.percentile(short_db, 95)),
            least_db=float(TARGET_DB - short_db.max()),
            median_power_dbm=median_power_dbm(zip(statuses, power_dbm, strict=True)),
            median_extra_power_db=median_power_dbm(zip(statuses, extra_db, strict=True)),
            median_steps=float(np.median(np.array([row.steps for row in drops]))),
            percentile_95_extra_power_db=tail_db if np.isfinite(tail_db) else None,
            mean_power_excess_db=float(db(own_mw / best_mw)) if met.any() else None,
        )


@dataclass(frozen=True)
class ConvergenceRow:
    """The distributed method on one drop, after some steps."""

    method: str
    drop: int
    step: int
    least_sinr_db: float
    median_sinr_db: float
    extra_power_db: float  # the total power over the optimum's


@dataclass(frozen=True)
class ConvergencePoint:
    """The medians over the drops, after some steps."""

    method: str
    step: int
    drops: int
    least_sinr_db: float
    median_sinr_db: float
    extra_power_db: float


def convergence_rows(scope: Scope, method: str, drop: int) -> list[ConvergenceRow]:
    """Follow the distributed method on a drop of `sinr_rows`, if that has a solution."""
    H = scope.channel(scenario.SINR_SHAPE, drop)
    if isinstance(best := _attempt(H, TARGET_DB, scenario.SINR_BITS, "optimal"), str):
        return []
    rows = []

    def watch(now: LearntUplink) -> None:
        sinr_db = db(uplink_sinr(H, now.combiners, now.power_mw, best.beta))
        extra_db = db(now.power_mw.sum() / best.uplink_power.sum())
        values = map(float, (sinr_db.min(), np.median(sinr_db), extra_db))
        rows.append(ConvergenceRow(method, drop, now.steps, *values))

    _distributed(scope, method, drop, watch)
    return rows


def convergence_points(rows: Sequence[ConvergenceRow]) -> Iterator[ConvergencePoint]:
    """Summarise the drops of each method and step."""
    for key, group in grouped(rows, lambda row: (row.method, row.step)).items():
        values = [(row.least_sinr_db, row.median_sinr_db, row.extra_power_db) for row in group]
        yield ConvergencePoint(*key, len(group), *np.median(values, axis=0).tolist())


@dataclass(frozen=True)
class QuantizerRow:
    """One user's model and measured SINR. A run with no result has one row, with no user."""

    network: str
    bits: Bits
    drop: int
    seed: int
    status: str
    direction: str | None = None
    user: str | None = None
    model_db: float | None = None
    measured_db: float | None = None
    interval_low_db: float | None = None
    interval_high_db: float | None = None


@dataclass(frozen=True)
class QuantizerPoint:
    """Measured − model SINR over all users, at one depth and in one direction."""

    network: str
    bits: Bits
    direction: str
    drops: int
    left_out: int
    users: int
    mean_gap_db: float | None
    least_gap_db: float | None
    largest_gap_db: float | None


def quantizer_rows(scope: Scope, network: str, bits: Bits, drop: int) -> Iterator[QuantizerRow]:
    """Do one whole run on faultless simulated radios, so that only the converters are at issue."""
    from testbed.control.session import run  # slow to import, and only this figure needs it

    bench = load_bench("lab" if network == "lab" else "paper")
    if network != "lab":
        bench = reshape(bench, Topology.equal(*scenario.WAVEFORM_SHAPE), lift_ceiling=True)
    seed = int(stream(scope.seed, "waveforms", drop).integers(2**32))
    bench = override(bench, bits=bits, quantizer=QUANTIZER, target_db=TARGET_DB, seed=seed)
    try:
        result = RunResult.model_validate(run(bench, record=False, impairments="none"))
    except (InfeasibleError, ConvergenceError, RadioError) as error:
        status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        yield QuantizerRow(network, bits, drop, seed, status)
        return
    for way in DIRECTIONS:
        for user in result.rounds[-1].of(way).users:
            status = "failed" if user.measured_db is None else "measured"
            sinr_db = user.model_db, user.measured_db, *(user.interval_db or (None, None))
            yield QuantizerRow(network, bits, drop, seed, status, way, user.name, *sinr_db)


def quantizer_points(rows: Sequence[QuantizerRow]) -> Iterator[QuantizerPoint]:
    """Summarise the users of each network, bit depth and direction."""
    for key, runs in grouped(rows, lambda row: (row.network, row.bits)).items():
        drops = {row.drop for row in runs}
        left_out = drops - {row.drop for row in runs if row.status == "measured"}
        for way in DIRECTIONS:
            gaps = gaps_db(runs, *key, way)
            spread = (float(np.mean(gaps)), min(gaps), max(gaps)) if gaps else (None, None, None)
            yield QuantizerPoint(*key, way, len(drops), len(left_out), len(gaps), *spread)


def gaps_db(rows: Sequence[QuantizerRow], network: str, bits: Bits, direction: str) -> list[float]:
    """Return measured − model SINR for each user who was measured under these settings."""
    return [
        row.measured_db - row.model_db
        for row in rows
        if (row.network, row.bits, row.direction) == (network, bits, direction)
        and row.measured_db is not None
        and row.model_db is not None
    ]


def _distributed(
    scope: Scope, method: str, drop: int, watch: Callable[[LearntUplink], None] | None = None
) -> LearntUplink:
    H = scope.channel(scenario.SINR_SHAPE, drop)
    pilots, steps = scenario.DISTRIBUTED[method]
    converter = Converter(scenario.SINR_BITS, QUANTIZER)
    rng = stream(scope.seed, "pilots", drop, pilots)
    return distributed_uplink(
        H, TARGET_DB, converter, pilots=pilots, steps=steps, rng=rng, watch=watch
    )


def _optima(H: Complex, scope: Scope, bits: Bits) -> Iterator[tuple[float, Solution | str]]:
    """Yield each target and its optimum. Every target above an infeasible one is infeasible."""
    found: Solution | str = ""
    for target_db in scope.targets_db:
        if found != "infeasible":
            found = _attempt(H, target_db, bits, "optimal")
        yield target_db, found


def _attempt(H: Complex, target_db: float, bits: Bits, method: str) -> Solution | str:
    """Return the solution, or "infeasible" or "failed" if there is none."""
    try:
        depth = None if bits == "inf" else bits
        return solve(H, target_db, depth, quantizer=QUANTIZER, method=method)
    except InfeasibleError:
        return "infeasible"
    except ConvergenceError:
        return "failed"


def _outcome(found: Solution | str) -> tuple[str, float | None]:
    """Return the status, and the total uplink power in dBm if the target was met."""
    if isinstance(found, str):
        return found, None
    return found.status, float(db(found.uplink_power.sum())) if found.status == "met" else None
