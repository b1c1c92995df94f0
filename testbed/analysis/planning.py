"""The beams to send: solved on a sounded channel, or a researcher's own. Nothing here transmits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.analysis.prediction import FullBand, Prediction, predict
from testbed.bench.schema import Bench
from testbed.errors import ConvergenceError, InfeasibleError, InputError
from testbed.model.arrays import Complex, Real
from testbed.model.network import Beams, Direction, Plan, Sounding, Topology
from testbed.solver.methods import MethodChoice
from testbed.solver.model import unit_norm
from testbed.solver.problem import Names
from testbed.solver.solve import antenna_power_mw, mmse_combiners, solve_direction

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
        trim_db: Real = np.zeros((len(target_db), len(self.sounding.band.frequencies)))
        beams = self._solve(target_db)
        for _ in range(_TRIM_STEPS if beams.status == "met" else 0):
            left_out_db = FullBand(self.bench).model_db(self._white_channel, beams)
            left_out_db -= self._predict(self._for_the_air(beams)).subcarrier_db
            wanted_db = np.reshape(correction_db, (-1, 1)) + left_out_db
            wanted_db = np.clip(wanted_db, -_MAX_TRIM_DB, _MAX_TRIM_DB)
            if np.abs(wanted_db - trim_db).max() < _SETTLED_DB:
                break
            beams, trim_db, whole = self._trim(beams, target_db[:, None], trim_db, wanted_db)
            if not whole:
                break
        return replace(self._for_the_air(beams), target_db=target_db, correction_db=correction_db)

    def untrimmed(self, target_db: Real | str) -> Beams:
        """Return the beams that meet the targets by the solver's own model."""
        return self._for_the_air(self._solve(target_db))

    def largest_target_db(self) -> float:
        """Return the largest common SINR target that `plan` meets by the prediction."""
        if self.method == "q-icomp":  # the same answer, but it crawls near the limit
            return replace(self, method="optimal").largest_target_db()
        beams = self.untrimmed("max")
        target_db = float(min(beams.target_db.min(), self._predict(beams).sinr_db.min()))
        target_db -= _UNDER_LARGEST_DB
        for _ in range(_DESCENTS):
            beams = self.plan(np.full_like(beams.target_db, target_db))
            short_db = target_db - float(self._predict(beams).sinr_db.min())
            if beams.status != "met" or short_db < _UNDER_LARGEST_DB:
                break
            target_db -= short_db
        return target_db

    def nearest(self, target_db: Real, binding: tuple[str, ...]) -> Beams:
        """Plan for targets that cannot be met: nobody aims above the largest common one."""
        beams = self.plan(np.minimum(target_db, self.largest_target_db()))
        return replace(beams, target_db=target_db, status="infeasible", binding=binding)

    def _predict(self, beams: Beams) -> Prediction:
        return predict(self.bench, self.sounding, beams)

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

    def best_combiners(self, sent: Beams) -> Complex:
        """Return the combiners with the highest SINR at the powers of some uplink beams."""
        full, topology = FullBand(self.bench), self.bench.topology
        vectors = mmse_combiners(
            full.channel(self._white_channel), topology, sent.density_mw, full.betas
        )
        return self._for_the_air(replace(sent, vectors=vectors)).vectors

    def _solve(self, target_db: Real | str) -> Beams:
        """Beams for `_white_channel`. Targets are by user, or by user and subcarrier."""
        bench, full = self.bench, FullBand(self.bench)
        if not isinstance(target_db, str) and not self.sounding.band.wideband:
            target_db = target_db.ravel()
        beams = solve_direction(
            self.direction,
            full.channel(self._white_channel),
            bench.topology,
            target_db,
            full.betas,
            method=self.method,
            ceiling_dbm=self.ceiling_dbm,
            ignore_quantization=bench.experiment.ignore_quantization,
            objective=bench.experiment.objective,
            names=quoted_names(bench),
        )
        return full.for_the_bench(beams)

    @cached_property
    def _whiteners(self) -> dict[int, Complex]:
        """By receiver, the matrices that make its noise white, as the solver takes it to be.

        With them the beams steer away from a steady outside signal, or send more where it lies.
        The ADCs' distortion of that signal is white already.
        """
        whiteners = {}
        for index, name in enumerate(self.bench.receivers(self.direction)):
            floor = self.sounding.noise.floors.get(name)
            if floor and floor.correlation is not None:
                radio, correlation = self.bench.radio(name), floor.correlation
                if radio.channels > len(self.bench.partners(name)):
                    correlation = _with_neighbours_tones(correlation)
                beta = self.bench.converter(radio).beta
                values, vectors = np.linalg.eigh(correlation)
                values = (1 - beta) * np.maximum(values, 1e-6) + beta
                whiteners[index] = vectors / np.sqrt(values)[:, None] @ vectors.conj().mT
        return whiteners

    @cached_property
    def _white_channel(self) -> Complex:
        H = self.sounding.H.copy()
        for index, whitener in self._whiteners.items():
            if self.direction == "uplink":
                _apply(whitener, H[index, : whitener.shape[1]])
            else:
                H[:, :, index] *= whitener.ravel()
        return H

    def _for_the_air(self, beams: Beams) -> Beams:
        """Turn beams for `_white_channel` into those for the antennas."""
        topology, vectors = self.bench.topology, beams.vectors.copy()
        if self.direction == "uplink" and self._whiteners:
            for cell, whitener in self._whiteners.items():
                _apply(whitener, topology.block(vectors, cell))
            vectors = unit_beams(vectors)
        if self.sounding.band.wideband:
            # A beam's phase is free on each subcarrier. This one makes a smooth, short filter.
            own = self.sounding.H[topology.serving_cell, :, np.arange(topology.users)]
            vectors = vectors * np.exp(
                1j * np.angle((vectors.conj() * own.swapaxes(0, 1)).sum(axis=0))
            )
        return replace(beams, vectors=vectors)


def _with_neighbours_tones(correlation: Complex) -> Complex:
    """Weights are interpolated, so a null on a tone holds only if the next subcarriers have it."""
    power = np.einsum("fnn->f", correlation).real
    usual = np.median(power)
    excess = np.where(power > 2 * usual, 1 - usual / power, 0)[:, None, None] * correlation
    beside = np.pad(excess, ((1, 1), (0, 0), (0, 0)))
    # A neighbour has up to half of the weight at the tone, and so a quarter of its power.
    return np.asarray(correlation + (beside[:-2] + beside[2:]) / 4)


def _apply(matrices: Complex, columns: Complex) -> None:
    """Multiply (antennas, users), or the same by subcarrier, by a matrix for each. In place."""
    by_subcarrier = np.moveaxis(np.atleast_3d(columns), 2, 0)
    by_subcarrier[:] = matrices @ by_subcarrier


def checked_array(
    topology: Topology, name: str, given: object, subcarriers: int | None = None
) -> Complex:
    """Return one of a Solution's arrays, as a researcher gives it, with a flat axis of users.

    Given `subcarriers`, those are its last axis. An array without it serves them all.
    """
    used = topology.beam_mask if name in ("combiners", "precoders") else topology.user_mask
    try:
        values = np.array(() if given is None else given, complex)
    except (TypeError, ValueError):
        values = np.array(())
    if not values.size:
        raise InputError(f"the weights need `{name}`, an array of numbers shaped {used.shape}.")
    if subcarriers:
        if values.shape == used.shape:
            values = values[..., None].repeat(subcarriers, axis=-1)
        used = used[..., None].repeat(subcarriers, axis=-1)
    if values.shape != used.shape:
        raise InputError(f"{name} is shaped {values.shape}, but this bench needs {used.shape}.")
    if (bad := np.argwhere(~np.isfinite(values) & used)).size:
        raise InputError(f"{name} is not finite at {tuple(bad[0].tolist())}. Give finite numbers.")
    if name != "target_db" and (bad := np.argwhere((values != 0) & ~used)).size:
        raise InputError(
            f"{name} is not zero at {tuple(bad[0].tolist())}, where that cell has no such antenna "
            "or user. Pad the smaller cells with zeros."
        )
    return topology.flat(values, -2 if subcarriers else -1)


def given_beams(
    bench: Bench, uplink_mw: Real, combiners: Complex, precoders: Complex, target_db: Real
) -> Plan:
    """Return a researcher's own weights as each direction's beams. Each may be by subcarrier."""
    bussgang_gain = 1 - bench.betas[bench.topology.serving_cell]
    downlink_mw = (bussgang_gain * (np.abs(precoders) ** 2).sum(axis=0).T).T

    def beams(direction: Direction, power_mw: Real, vectors: Complex) -> Beams:
        if power_mw.ndim == 1:
            return Beams(direction, power_mw, vectors, target_db)
        mean_mw = power_mw.mean(axis=1)
        return Beams(direction, mean_mw, vectors, target_db, subcarrier_power_mw=power_mw)

    return {
        "uplink": beams("uplink", uplink_mw, unit_beams(combiners)),
        "downlink": beams("downlink", downlink_mw, precoders),
    }


def unit_beams(vectors: Complex) -> Complex:
    """Return (antennas, users) beams, or the same by subcarrier, each with unit norm or none."""
    return np.moveaxis(unit_norm(np.moveaxis(vectors, 0, -2)), -2, 0)
