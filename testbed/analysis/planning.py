"""Designing a linear link on a sounded channel. Nothing here transmits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from testbed.analysis.prediction import FullBand, Prediction, predict
from testbed.bench.schema import Setup
from testbed.bench.trial import ResolvedTrial
from testbed.errors import ConvergenceError, InfeasibleError
from testbed.model.arrays import Complex, Real
from testbed.model.network import Beams, ChannelState
from testbed.solver.directions import mmse_combiners, solve_direction, unit_beams
from testbed.solver.methods import find_method
from testbed.solver.problem import Names

# If a few dB do not make up for what the model leaves out, more power will not either.
_MAX_TRIM_DB = 3.0
_TRIM_STEPS = 8
_SETTLED_DB = 0.005
_UNDER_LARGEST_DB = 0.1
_DESCENTS = 16


def quoted_names(setup: Setup) -> Names:
    """Return the users and stations as the solver's errors are to name them."""
    return Names([f'"{u.name}"' for u in setup.users], [f'"{s.name}"' for s in setup.stations])


@dataclass(frozen=True, eq=False)
class Planner:
    """Solves one direction of a trial, so that the predicted SINRs meet the targets."""

    setup: Setup
    trial: ResolvedTrial
    channel: ChannelState
    ceiling_dbm: Sequence[float]  # on one antenna, for each transmitter

    def plan(self, target_db: Real, correction_db: Real | float = 0.0) -> Beams:
        """Solve, then trim the solver's targets until the prediction meets the real ones.

        The trim is the model SINR less the predicted SINR, plus the closed loop's correction. A
        trial without `trim` gets the solver's first answer, with neither.
        """
        if not self.trial.trim:
            return self.untrimmed(target_db)
        trim_db: Real = np.zeros((len(target_db), len(self.channel.band.frequencies)))
        beams = self._solve(target_db)
        for _ in range(_TRIM_STEPS if beams.status == "met" else 0):
            left_out_db = self._model.sinr_db(self._white_channel, beams)
            left_out_db -= self._predict(self._for_the_antennas(beams)).subcarrier_db
            wanted_db = np.reshape(correction_db, (-1, 1)) + left_out_db
            wanted_db = np.clip(wanted_db, -_MAX_TRIM_DB, _MAX_TRIM_DB)
            if np.abs(wanted_db - trim_db).max() < _SETTLED_DB:
                break
            beams, trim_db, reached = self._trim(beams, target_db[:, None], trim_db, wanted_db)
            if not reached:
                break
        beams = self._for_the_antennas(beams)
        return replace(beams, target_db=target_db, correction_db=correction_db)

    def untrimmed(self, target_db: Real | str) -> Beams:
        """Return the beams that meet the targets by the solver's own model."""
        return self._for_the_antennas(self._solve(target_db))

    def largest_target_db(self) -> float:
        """Return the largest common target that `plan` meets."""
        if self.trial.method == "q-icomp":  # it has the same answer, but crawls near the limit
            quicker = replace(self.trial, method="optimal", solver="optimal")
            return replace(self, trial=quicker).largest_target_db()
        beams = self.untrimmed("max")
        if not self.trial.trim:
            return float(beams.target_db.min()) - _UNDER_LARGEST_DB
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
        """Plan for targets that cannot be met: no user aims above the largest common target."""
        beams = self.plan(np.minimum(target_db, self.largest_target_db()))
        return replace(beams, target_db=target_db, status="infeasible", binding=binding)

    def best_combiners(self, sent: Beams) -> Complex:
        """Return the combiners with the highest SINR at the powers of some uplink beams."""
        H, topology = self._model.channel(self._white_channel), self.setup.topology
        vectors = mmse_combiners(H, topology, sent.subcarrier_power_mw, self._model.betas)
        return self._for_the_antennas(replace(sent, vectors=vectors)).vectors

    def _predict(self, beams: Beams) -> Prediction:
        return predict(self.setup, self.trial.converters(beams.direction), self.channel, beams)

    def _trim(
        self, beams: Beams, target_db: Real, trim_db: Real, wanted_db: Real
    ) -> tuple[Beams, Real, bool]:
        """Move the trim as far towards `wanted_db` as can be solved.

        Returns the beams, their trim, and whether that is all of `wanted_db`.
        """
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
            if moved.status == "met" and share == 1:
                return moved, tried_db, True
            if moved.status == "met":
                return replace(moved, binding=binding), tried_db, False
            binding = moved.binding
        return replace(beams, binding=binding), trim_db, False

    def _solve(self, target_db: Real | str) -> Beams:
        """Return beams for the whitened channel. Targets are by user, and perhaps by subcarrier."""
        beams = solve_direction(
            self.channel.direction,
            self._model.channel(self._white_channel),
            self.setup.topology,
            target_db,
            self._model.betas,
            find_method(self.trial.solver),
            ceiling_dbm=self.ceiling_dbm,
            ignore_quantization=self.trial.ignore_quantization,
            objective=self.trial.objective,
            names=quoted_names(self.setup),
            uncertainty=self._model.channel(self._white_uncertainty).real,
        )
        return self._model.for_the_bench(beams)

    @cached_property
    def _model(self) -> FullBand:
        return FullBand(self.setup, self.trial.betas(self.channel.direction))

    @cached_property
    def _whiteners(self) -> dict[int, Complex]:
        """The matrices that make each receiver's noise white, as the solver assumes it is.

        With them the beams steer away from a steady outside signal, or send more power where it
        lies. The ADCs' distortion of that signal is white already.
        """
        setup, direction, whiteners = self.setup, self.channel.direction, {}
        for index, name in enumerate(setup.receivers(direction)):
            floor = self.channel.noise.floors.get(name)
            if floor and floor.correlation is not None:
                correlation = floor.correlation
                if setup.radio(name).channels > len(setup.partners(name)):
                    correlation = _with_neighbours_tones(correlation)
                beta = self.trial.betas(direction)[index] if direction == "uplink" else 0.0
                values, vectors = np.linalg.eigh(correlation)
                values = (1 - beta) * np.maximum(values, 1e-6) + beta
                whiteners[index] = vectors / np.sqrt(values)[:, None] @ vectors.conj().mT
        return whiteners

    @cached_property
    def _white_channel(self) -> Complex:
        return self._through(self._whiteners, self.channel.H)

    @cached_property
    def _white_uncertainty(self) -> Real:
        """The standard errors of the whitened channel. Independent errors add in power."""
        gains = {index: np.abs(each) ** 2 for index, each in self._whiteners.items()}
        return np.sqrt(self._through(gains, self.channel.H_uncertainty**2).real)

    def _through(self, matrices: dict[int, Complex], H: Complex | Real) -> Complex:
        """Return an array shaped as the channel, after a matrix at each of some receivers."""
        passed = H.astype(complex)
        for index, matrix in matrices.items():
            if self.channel.direction == "uplink":
                _multiply(matrix, passed[index, : matrix.shape[1]])
            else:
                passed[:, :, index] *= matrix.ravel()
        return passed

    def _for_the_antennas(self, beams: Beams) -> Beams:
        """Turn beams for the whitened channel into beams for the real one."""
        topology, vectors = self.setup.topology, beams.vectors.copy()
        if beams.direction == "uplink" and self._whiteners:
            for cell, whitener in self._whiteners.items():
                _multiply(whitener, topology.block(vectors, cell))
            vectors = unit_beams(vectors)
        if self.channel.band.wideband:
            # A beam's phase is free on each subcarrier. Making the user's own gain real gives a
            # smooth response, and so a short filter.
            own = self.channel.H[topology.serving_cell, :, np.arange(topology.users)]
            gain = (vectors.conj() * own.swapaxes(0, 1)).sum(axis=0)
            vectors = vectors * np.exp(1j * np.angle(gain))
        return replace(beams, vectors=vectors)


def _with_neighbours_tones(correlation: Complex) -> Complex:
    """Add each subcarrier's tones to the noise correlation of the two subcarriers beside it.

    Weights are interpolated, so a null on a tone holds only if those subcarriers have it too.
    """
    power = np.einsum("fnn->f", correlation).real
    usual = np.median(power)
    excess = np.where(power > 2 * usual, 1 - usual / power, 0)[:, None, None] * correlation
    padded = np.pad(excess, ((1, 1), (0, 0), (0, 0)))
    # A neighbour has up to half of the weight at the tone, and so a quarter of its power.
    return np.asarray(correlation + (padded[:-2] + padded[2:]) / 4)


def _multiply(matrices: Complex, columns: Complex) -> None:
    """Multiply (antennas, users, subcarriers) in place by a matrix for each subcarrier."""
    by_subcarrier = np.moveaxis(columns, 2, 0)
    by_subcarrier[:] = matrices @ by_subcarrier
