"""One simulated board on the air, below any driver. It takes every setting without checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import fft

from testbed.bench.schema import Bench, RadioSpec
from testbed.model.arrays import Complex, Real, by_rows
from testbed.radio.protocol import BYTES_PER_SAMPLE
from testbed.sim.frontend import FrontEnd, Wander
from testbed.sim.impairments import Impairments
from testbed.sim.propagation import port_count
from testbed.sim.randomness import stream

BYTES_PER_S = 25e6  # the throughput of a Pluto's USB
ATTRIBUTE_S = 0.5e-3  # the time to read or write one attribute over it
_KNOT_SPACING = 256  # samples
_PHASE_NOISE_HZ, _JITTER_VALUES = 100e3, 50021


@dataclass(frozen=True)
class Chip:
    """One AD9361's nominal tuning, without its crystal's error. The defaults hold at power-up."""

    rx_lo_hz: float = 2.4e9
    tx_lo_hz: float = 2.45e9
    sample_rate_hz: float = 30.72e6
    rx_bandwidth_hz: float = 18e6
    tx_bandwidth_hz: float = 18e6
    tx_lo_on: bool = True


@dataclass(frozen=True)
class DdsTone:
    """A DDS tone. `amplitude` is a share of full scale, and the frequency may be negative."""

    channel: int
    frequency_hz: float
    amplitude: complex


@dataclass(frozen=True, eq=False)
class BoardState:
    """A board at one moment. A change replaces it whole, so a capture can keep an old one."""

    chips: tuple[Chip, ...]
    rx_gain_db: Real
    tx_gain_db: Real
    rx_lo_phase: Real  # per chip, in cycles
    tx_lo_phase: Real
    skew: int = 0  # samples by which the second chip lags, until the chips are synchronised
    spectrum: Complex | None = None  # the FFT of the looped waveform, after the modulator
    start: float = 0.0  # where the loop stood at time zero, in samples
    tones: tuple[DdsTone, ...] = ()


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """Channels of one board that are tuned alike and sampled together."""

    chip: Chip
    channels: slice
    lag: int  # samples


class Transceiver:
    """A board's front end and its present `state`."""

    def __init__(self, bench: Bench, spec: RadioSpec, faults: Impairments) -> None:
        board, channels = spec.profile, port_count(bench, spec)
        self.name, self.board, self.channels = spec.name, board, channels
        # What is fixed at the factory outlasts a power cycle, and the LOs' phases do not.
        factory = stream(bench.experiment.seed, "board", spec.name)
        self._rng = stream(bench.experiment.seed, "tuning", spec.name, bench.simulation.power_cycle)
        self.serial = factory.bytes(17).hex()
        self.front_end = FrontEnd(board, channels, faults, factory)
        self.wander = Wander(faults.frequency_wander_hz, factory)
        self.changes = 0  # counts the changes that other radios could notice
        self.transfers_s = 0.0  # transfer time that the air has not yet added to its clock
        self.rx_gain_writes_s = 0.0  # the same for receive gains, which delay only its own capture
        self._scramble, self._jitter_deg = faults.phase_scramble, faults.phase_noise_deg
        self._seed = bench.experiment.seed
        self.chip_of = np.arange(channels) * board.chips // board.channels
        self.state = BoardState(
            chips=(Chip(),) * board.chips,
            rx_gain_db=np.full(channels, board.rx_gain_range_db(Chip.rx_lo_hz)[1]),
            tx_gain_db=np.full(channels, board.min_tx_gain_db),
            rx_lo_phase=self._draw_lo_phases(),
            tx_lo_phase=self._draw_lo_phases(),
            skew=self._draw_skew(),
        )

    def tune(self, chips: Sequence[Chip]) -> None:
        """Retune the chips. A new LO or rate scrambles that LO's phase, and skews their clocks."""
        old = self.state

        def moved(*keys: str) -> list[bool]:
            pairs = zip(old.chips, chips, strict=True)
            return [any(getattr(a, key) != getattr(b, key) for key in keys) for a, b in pairs]

        rx = moved("rx_lo_hz", "sample_rate_hz")
        tx = moved("tx_lo_hz", "sample_rate_hz", "tx_lo_on")
        self._update(
            chips=tuple(chips),
            rx_lo_phase=np.where(rx, self._draw_lo_phases(), old.rx_lo_phase),
            tx_lo_phase=np.where(tx, self._draw_lo_phases(), old.tx_lo_phase),
            skew=self._draw_skew()
            if any(moved("rx_lo_hz", "tx_lo_hz", "sample_rate_hz"))
            else old.skew,
        )

    def synchronise_chips(self) -> None:
        """Align the chips' sample clocks, and never their LOs, as multichip sync does."""
        self._update(skew=0)

    def set_rx_gain(self, gain_db: Sequence[float]) -> None:
        """Set each channel's receive gain, unchecked."""
        self.rx_gain_writes_s += _gain_writes_s(self.state.rx_gain_db, gain_db)
        self.state = replace(self.state, rx_gain_db=np.array(gain_db, float))

    def set_tx_gain(self, gain_db: Sequence[float]) -> None:
        """Set each channel's transmit gain, unchecked."""
        self.transfers_s += _gain_writes_s(self.state.tx_gain_db, gain_db)
        self._update(tx_gain_db=np.array(gain_db, float))

    def play(self, samples: Complex | None, tones: Sequence[DdsTone] = ()) -> None:
        """Loop (channels, n) shares of full scale from an arbitrary moment, beside any tones."""
        if samples is None:
            self._update(spectrum=None, tones=tuple(tones))
            return
        sent = self.front_end.tx_distort(samples.astype(np.complex64, copy=False))
        spectrum = by_rows(fft.fft, sent)
        self.transfers_s += samples.size * BYTES_PER_SAMPLE / BYTES_PER_S
        start = self._rng.uniform(0, samples.shape[1])
        self._update(spectrum=spectrum, start=start, tones=tuple(tones))

    def groups(self, state: BoardState) -> list[ChannelGroup]:
        """Return the board's channels as one group, or one per chip if the chips differ."""
        if not state.skew and len(set(state.chips)) == 1:
            return [ChannelGroup(state.chips[0], slice(None), 0)]
        edges = np.searchsorted(self.chip_of, range(self.chip_of[-1] + 2))
        return [
            ChannelGroup(state.chips[chip], slice(first, end), state.skew * chip)
            for chip, (first, end) in enumerate(pairwise(edges))
        ]

    def lo_cycles(
        self, lo_hz: float, against_hz: float, start_s: float, step_s: float, count: int
    ) -> Real:
        """Return an LO's lead in cycles over a perfect one at `against_hz`, at `count` times."""
        knots_s = start_s + step_s * np.arange(0, count + _KNOT_SPACING, _KNOT_SPACING)
        knots = (lo_hz - against_hz) * knots_s + lo_hz * self.front_end.crystal.lead_s(knots_s)
        knots += self.wander.cycles(knots_s)
        between = np.diff(knots)[:, None] * (np.arange(_KNOT_SPACING) / _KNOT_SPACING)
        return np.asarray(knots[:-1, None] % 1 + between).ravel()[:count]

    def phase_noise(self, first: int, count: int, rate_hz: float, *, sending: bool) -> Real | float:
        """Return an LO's jitter in cycles from sample `first`, flat to the PLL's loop bandwidth."""
        if not self._jitter_deg:
            return 0.0
        hold = max(1, round(rate_hz / (2 * _PHASE_NOISE_HZ)))
        index = (first // hold + np.arange(count // hold + 2)) % _JITTER_VALUES
        return np.asarray(self._jitter[int(sending), index].repeat(hold)[first % hold :][:count])

    @cached_property
    def _jitter(self) -> Real:
        """Each LO's phase noise. It is looked up by time, so that all receivers get the same."""
        values = stream(self._seed, "jitter", self.name).standard_normal((2, _JITTER_VALUES), "f4")
        return values * np.float32(self._jitter_deg / 360)

    def _update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)
        self.changes += 1

    def _draw_lo_phases(self) -> Real:
        phases = self._rng.uniform(size=self.board.chips)
        return phases if self._scramble else np.zeros_like(phases)

    def _draw_skew(self) -> int:
        samples = int(self._rng.integers(1, 4))
        return samples if self.board.chips > 1 else 0


def _gain_writes_s(old: Real, new: Sequence[float]) -> float:
    """Return the time to write each changed gain and to read it back."""
    return 2 * ATTRIBUTE_S * int(np.count_nonzero(old != new))
