"""The beams to send: solved on a sounded channel, or a researcher's own. Nothing here transmits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.analysis.prediction import predict
from testbed.bench.schema import Bench
from testbed.errors import ConvergenceError, InfeasibleError, InputError
from testbed.model.arrays import Complex, Real, db
from testbed.model.network import Beams, Direction, Plan, Sounding, Topology
from testbed.solver.methods import MethodChoice
from testbed.solver.model import unit_norm
from testbed.solver.problem import Names
from testbed.solver.solve import antenna_power_mw, model_sinr, solve_direction

# Where a few dB more do not make up for what the model leaves out, more power only wastes.
_MAX_TRIM_DB = 3.0
_TRIM_STEPS = 8
_SETTLED_DB = 0.005
_UNDER_LARGEST_DB = 0.1
_DESCENTS = 16


def transmit_power_mw(bench: Bench, beams: Beams) -> dict[str, Real]:
    """Return what each antenna of each transmitter radiates, distortion included."""
    if beams.direction == "uplink":
        return dict(zip(bench.transmitters("uplink"), beams.power_mw[:, None], strict=True))
    padded = antenna_power_mw(bench.topology, beams.vectors, bench.betas)
    return {s.name: row[: s.channels] for s, row in zip(bench.stations, padded, strict=True)}


def quoted_names(bench: Bench) -> Names:
    """Return the users and stations as the solver's errors are to name them."""
    return Names([f'"{u.name}"' for u in bench.users], [f'"{s.name}"' for s in bench.stations])


@dataclass(frozen=True, eq=False)
class Planner:
    """Solves one direction on its sounding, for targets that the prediction has to meet."""

    bench: Bench
    direction: Direction
    sounding: Sounding
    ceiling_dbm: Sequence[float]  # per transmitter, on one antenna
    method: MethodChoice

    def plan(self, target_db: Real, correction_db: Real | float = 0.0) -> Beams:
        """Solve, then trim the solver's targets until the prediction meets the real ones."""
        trim_db = np.zeros_like(target_db)
        beams = self._solve(target_db)
        for _ in range(_TRIM_STEPS if beams.status == "met" else 0):
            left_out_db = self._model_db(beams) - self._predicted_db(beams)
            wanted_db = np.clip(correction_db + left_out_db, -_MAX_TRIM_DB, _MAX_TRIM_DB)
            if np.abs(wanted_db - trim_db).max() < _SETTLED_DB:
                break
            beams, trim_db, whole = self._trim(beams, target_db, trim_db, wanted_db)
            if not whole:
                break
        return replace(beams, target_db=target_db, correction_db=correction_db)

    def largest_target_db(self) -> float:
        """Return the largest common SINR target that `plan` meets by the prediction."""
        if self.method == "q-icomp":  # the same answer, but it crawls near the limit
            return replace(self, method="optimal").largest_target_db()
        beams = self._solve("max")
        target_db = float(min(beams.target_db.min(), self._predicted_db(beams).min()))
        target_db -= _UNDER_LARGEST_DB
        for _ in range(_DESCENTS):
            beams = self.plan(np.full_like(beams.target_db, target_db))
            short_db = target_db - float(self._predicted_db(beams).min())
            if beams.status != "met" or short_db < _UNDER_LARGEST_DB:
                break
            target_db -= short_db
        return target_db

    def nearest(self, target_db: Real, binding: tuple[str, ...]) -> Beams:
        """Plan for targets that cannot be met: nobody aims above the largest common one."""
        beams = self.plan(np.minimum(target_db, self.largest_target_db()))
        return replace(beams, target_db=target_db, status="infeasible", binding=binding)

    def _predicted_db(self, beams: Beams) -> Real:
        return predict(self.bench, self.sounding, beams).sinr_db

    def _trim(
        self, beams: Beams, target_db: Real, trim_db: Real, wanted_db: Real
    ) -> tuple[Beams, Real, bool]:
        """Go as far towards `wanted_db` as can be solved, and say whether that was all the way."""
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
                whole = share == 1
                return moved if whole else replace(moved, binding=binding), tried_db, whole
            binding = moved.binding
        return replace(beams, binding=binding), trim_db, False

    def _solve(self, target_db: Real | str) -> Beams:
        bench = self.bench
        beams = solve_direction(
            self.direction,
            self._white_channel,
            bench.topology,
            target_db,
            bench.betas,
            method=self.method,
            ceiling_dbm=self.ceiling_dbm,
            ignore_quantization=bench.experiment.ignore_quantization,
            names=quoted_names(bench),
        )
        return self._through(self._whiteners, beams)

    @cached_property
    def _whiteners(self) -> dict[int, Complex]:
        """By cell, the matrix that makes a station's noise white, as the solver takes it to be.

        With it the combiners steer away from a steady outside signal. The ADCs' distortion of
        that signal is white already.
        """
        whiteners = {}
        for cell, station in enumerate(self.bench.stations):
            floor, beta = self.sounding.noise.floors.get(station.name), self.bench.betas[cell]
            if floor and floor.correlation is not None:
                values, vectors = np.linalg.eigh(floor.correlation)
                values = (1 - beta) * np.maximum(values, 1e-6) + beta
                whiteners[cell] = vectors / np.sqrt(values) @ vectors.conj().T
        return whiteners

    @cached_property
    def _white_channel(self) -> Complex:
        H = self.sounding.H.copy()
        for cell, whitener in self._whiteners.items():
            H[cell, : len(whitener)] = whitener @ H[cell, : len(whitener)]
        return H

    def _through(self, matrices: Mapping[int, Complex], beams: Beams) -> Beams:
        if not matrices:
            return beams
        vectors = beams.vectors.copy()
        for cell, matrix in matrices.items():
            block = self.bench.topology.block(vectors, cell)
            block[:] = matrix @ block
        return replace(beams, vectors=unit_norm(vectors))

    def _model_db(self, beams: Beams) -> Real:
        """The SINR by the solver's own model."""
        inverses = {cell: np.linalg.inv(each) for cell, each in self._whiteners.items()}
        bench, white = self.bench, self._through(inverses, beams)
        return np.asarray(db(model_sinr(self._white_channel, bench.topology, white, bench.betas)))


def checked_array(topology: Topology, name: str, given: object) -> Complex:
    """Return one of a Solution's arrays, as a researcher gives it, with a flat axis of users."""
    used = topology.beam_mask if name in ("combiners", "precoders") else topology.user_mask
    try:
        values = np.array(() if given is None else given, complex)
    except (TypeError, ValueError):
        values = np.array(())
    if not values.size:
        raise InputError(f"the weights need `{name}`, an array of numbers shaped {used.shape}.")
    if values.shape != used.shape:
        raise InputError(f"{name} is shaped {values.shape}, but this bench needs {used.shape}.")
    if (bad := np.argwhere(~np.isfinite(values) & used)).size:
        raise InputError(f"{name} is not finite at {tuple(bad[0].tolist())}. Give finite numbers.")
    if name != "target_db" and (bad := np.argwhere((values != 0) & ~used)).size:
        raise InputError(
            f"{name} is not zero at {tuple(bad[0].tolist())}, where that cell has no such antenna "
            "or user. Pad the smaller cells with zeros."
        )
    return topology.flat(values)


def given_beams(
    bench: Bench, uplink_mw: Real, combiners: Complex, precoders: Complex, target_db: Real
) -> Plan:
    """Return a researcher's own weights as each direction's beams."""
    bussgang_gain = 1 - bench.betas[bench.topology.serving_cell]
    downlink_mw = bussgang_gain * (np.abs(precoders) ** 2).sum(axis=0)
    return {
        "uplink": Beams("uplink", uplink_mw, unit_norm(combiners), target_db),
        "downlink": Beams("downlink", downlink_mw, precoders, target_db),
    }
