"""From a sounded channel to the weights to send. Pure, so that a replay shares it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.channel import Sounding
from testbed.analysis.prediction import Prediction, predict_downlink, predict_uplink
from testbed.bench.schema import Bench
from testbed.errors import ConvergenceError, InfeasibleError
from testbed.model.arrays import Complex, Real, db
from testbed.model.topology import Direction
from testbed.solver.model import downlink_sinr, uplink_sinr
from testbed.solver.one_way import solve_direction
from testbed.solver.problem import Names, Problem

Method = str | Callable[[Problem], object]
# Where a few dB more do not make up for what the model leaves out, more power only wastes.
_MAX_TRIM_DB = 3.0
_TRIM_STEPS = 8
_SETTLED_DB = 0.005
_UNDER_LARGEST_DB = 0.1
_DESCENTS = 16


@dataclass(frozen=True, eq=False)
class Beams:
    """One direction's weights, as in a Solution. Targets and corrections are flat, per user."""

    direction: Direction
    power_mw: Real  # (cells, users)
    beams: Complex  # combiners or precoders
    target_db: Real
    correction_db: Real  # what the closed loop added to the targets
    status: str = "given"  # the solver's, "infeasible", or "given" for weights from elsewhere
    binding: tuple[str, ...] = ()
    steps: int = 0


def betas(bench: Bench) -> Real:
    return np.array([bench.converter(station).beta for station in bench.stations])


def predict(bench: Bench, sounding: Sounding, beams: Beams) -> Prediction:
    converters = [bench.converter(station) for station in bench.stations]
    if beams.direction == "uplink":
        return predict_uplink(sounding.terms, beams.beams, beams.power_mw, converters)
    return predict_downlink(sounding.terms, beams.beams, converters)


def model_db(bench: Bench, sounding: Sounding, beams: Beams) -> Real:
    """The SINR by the paper's model alone."""
    if beams.direction == "uplink":
        sinr = uplink_sinr(sounding.H, beams.beams, beams.power_mw, betas(bench))
    else:
        sinr = downlink_sinr(sounding.H, beams.beams, betas(bench))
    return np.asarray(db(sinr.ravel()))


def sender_power_mw(bench: Bench, beams: Beams) -> Real:
    """(senders, their antennas): what each antenna radiates, distortion included."""
    if beams.direction == "uplink":
        return beams.power_mw.reshape(-1, 1)
    return np.asarray((1 - betas(bench))[:, None] * (np.abs(beams.beams) ** 2).sum(axis=2))


@dataclass(frozen=True, eq=False)
class Planner:
    bench: Bench
    direction: Direction
    sounding: Sounding
    ceiling_dbm: Sequence[float]  # per sender
    method: Method

    def plan(self, target_db: Real, correction_db: Real) -> Beams:
        """Solves, then trims the solver's targets until the full prediction meets the real ones."""
        trim_db = np.zeros_like(target_db)
        beams = self._solve(target_db)
        for _ in range(_TRIM_STEPS if beams.status == "met" else 0):
            left_out_db = self._left_out_db(beams)
            wanted_db = np.clip(correction_db + left_out_db, -_MAX_TRIM_DB, _MAX_TRIM_DB)
            if np.abs(wanted_db - trim_db).max() < _SETTLED_DB:
                break
            beams, trim_db, whole = self._move(beams, target_db, trim_db, wanted_db)
            if not whole:
                break
        return replace(beams, target_db=target_db, correction_db=correction_db)

    def largest_target_db(self) -> float:
        """The largest common target that `plan` meets by the full prediction."""
        if self.method == "q-icomp":  # the same answer, but it crawls near the limit
            return replace(self, method="optimal").largest_target_db()
        beams = self._solve("max")
        target_db = min(float(beams.target_db.min()), self._least_db(beams)) - _UNDER_LARGEST_DB
        for _ in range(_DESCENTS):
            flat_db = np.full_like(beams.target_db, target_db)
            beams = self.plan(flat_db, 0 * flat_db)
            short_db = target_db - self._least_db(beams)
            if beams.status != "met" or short_db < _UNDER_LARGEST_DB:
                break
            target_db -= short_db
        return target_db

    def nearest(self, target_db: Real, binding: tuple[str, ...]) -> Beams:
        """For targets that cannot be met: nobody aims higher than the largest common one."""
        beams = self.plan(np.minimum(target_db, self.largest_target_db()), 0 * target_db)
        return replace(beams, target_db=target_db, status="infeasible", binding=binding)

    def _least_db(self, beams: Beams) -> float:
        return float(predict(self.bench, self.sounding, beams).sinr_db.min())

    def _left_out_db(self, beams: Beams) -> Real:
        predicted_db = predict(self.bench, self.sounding, beams).sinr_db
        return model_db(self.bench, self.sounding, beams) - predicted_db

    def _move(
        self, beams: Beams, target_db: Real, trim_db: Real, wanted_db: Real
    ) -> tuple[Beams, Real, bool]:
        """Goes as much of the way to `wanted_db` as the ceilings and the channel allow."""
        binding = beams.binding
        for share in (1, 0.5, 0.25):
            tried_db = trim_db + share * (wanted_db - trim_db)
            try:
                moved = self._solve(target_db + tried_db)
            except InfeasibleError as error:
                binding = error.binding
                continue
            except ConvergenceError:
                continue
            if moved.status == "met":
                return (
                    (moved, tried_db, True)
                    if share == 1
                    else (replace(moved, binding=binding), tried_db, False)
                )
            binding = moved.binding
        return replace(beams, binding=binding), trim_db, False

    def _solve(self, target_db: Real | str) -> Beams:
        bench = self.bench
        found = solve_direction(
            self.direction,
            self.sounding.H,
            bench.topology,
            target_db,
            betas(bench),
            method=self.method,
            ceiling_dbm=self.ceiling_dbm,
            ignore_quantization=bench.experiment.ignore_quantization,
            names=Names(
                [f'"{u.name}"' for u in bench.users], [f'"{s.name}"' for s in bench.stations]
            ),
        )
        reached_db = found.target_db
        power_mw, beams = map(bench.topology.by_cell, (found.power_mw, found.vectors))
        return Beams(
            *(self.direction, power_mw, beams, reached_db, 0 * reached_db),
            *(found.status, found.binding, found.steps),
        )
