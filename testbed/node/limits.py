"""The limits that a node enforces. They come from its own bench file, and never from the bus."""

import math

import numpy as np

from testbed.bench.schema import Bench, RadioSpec
from testbed.dsp.chain import SignalPlan, Weights, level_dbfs
from testbed.errors import InputError
from testbed.model.arrays import Complex, Words
from testbed.model.devices import FilterGain

_ROUNDING_DB = 0.1
# Correcting a crystal moves the signal, so a correction is no larger than two crystals explain.
_MAX_OFFSET_PPM = 100.0
_MAX_SIMULATED_OFFSET_PPM = 250.0
_MAX_STREAMS = 4096
_MAX_SYMBOLS = 2**25  # over all streams
_MAX_SAMPLES = 2**27  # over all channels


class Limits:
    """The band, gains, sizes and power that one node accepts."""

    def __init__(self, bench: Bench, spec: RadioSpec) -> None:
        self._own_plan, self._board, self._channels = bench.plan, spec.profile, spec.channels
        self._ceiling_dbm = bench.ceiling_dbm(spec)
        real = bench.radios == "hardware"
        self._max_offset_ppm = _MAX_OFFSET_PPM if real else _MAX_SIMULATED_OFFSET_PPM

    def check_plan(self, plan: SignalPlan) -> None:
        """Refuse a signal outside the node's band, or a sample rate beyond its board."""
        own = self._own_plan
        reach_hz = abs(plan.centre_hz - own.centre_hz) + plan.symbol_rate_hz / 2
        if reach_hz > own.symbol_rate_hz / 2 + 1:
            raise InputError(
                f"{_band(plan)} is outside its own band, {_band(own)}. A band cannot be changed "
                "over the bus: edit the node's bench file and restart it."
            )
        if plan.sample_rate_hz > self._board.max_sample_rate_hz:
            raise InputError(
                f"{plan.sample_rate_hz:g} samples/s is more than a {self._board.name} reaches. "
                "Lower rf.oversampling."
            )

    def check_weights(self, plan: SignalPlan, weights: Weights) -> None:
        """Refuse gains, crystal offsets, beams or waveforms that are misshapen or out of range."""
        self._check_gains("rx", weights.rx_gain_db, *self._board.rx_gain_range_db(plan.carrier_hz))
        half_width = plan.band.occupancy / 2 if plan.band.compact else 0.5  # in symbol rates
        if (
            abs(weights.offset_ppm) > self._max_offset_ppm
            or not half_width
            <= plan.if_offset(weights.offset_ppm)
            <= plan.oversampling - half_width
        ):
            raise InputError(
                f"an offset of {weights.offset_ppm:g} ppm would move the signal out of its band. "
                "Check the radio's clock."
            )
        if (added := weights.added_noise) and not (
            len(added.power) == self._channels and all(0 <= each < 1e12 for each in added.power)
        ):
            raise InputError(f"added noise needs {self._channels} powers, finite and from 0 up.")
        if weights.combiners is not None:
            self._check_beams(plan, "combiners", weights.combiners)
        waveforms, precoders = weights.waveforms, weights.precoders
        if precoders is None:
            return
        self._check_beams(plan, "precoders", precoders)
        self._check_gains("tx", weights.tx_gain_db, self._board.min_tx_gain_db, 0)
        if waveforms is None or len(waveforms.seeds) != precoders.shape[1]:
            raise InputError(f"the {precoders.shape[1]} precoders need one waveform each.")
        period = waveforms.period
        if period < 64 or period % 4 or not 1 / period <= waveforms.occupancy <= 1:
            raise InputError(
                "a waveform needs a period that is a multiple of 4, from 64 up, "
                "and an occupancy from one bin to 1."
            )
        self.check_size(plan, period, precoders.shape[1])
        if (samples := weights.samples) is not None and not (
            samples.shape == (precoders.shape[1], period)
            and samples.dtype == np.complex64
            and np.abs(samples).max() < 1e6
        ):
            raise InputError(f"samples must be finite, complex64, and {period} for each stream.")

    def check_size(self, plan: SignalPlan, period: int, streams: int) -> None:
        """Refuse more streams of `period` symbols than a node should hold in memory."""
        samples = self._channels * period * plan.oversampling
        if streams * period > _MAX_SYMBOLS or samples > _MAX_SAMPLES:
            raise InputError(f"{streams} streams of {period} symbols are too many. Use fewer.")

    def check_scan(self, samples: int) -> None:
        """Refuse a longer capture than a node should hold in memory."""
        if self._channels * samples > _MAX_SAMPLES:
            raise InputError(f"{samples} samples on each antenna are too many. Use fewer.")

    def check_power(
        self, plan: SignalPlan, words: Words, gain_db: tuple[float, ...], fir: FilterGain
    ) -> None:
        """Refuse words that, at these gains, would put an antenna's mean power over its ceiling."""
        # The chip rounds attenuation down, which is louder.
        step_db = self._board.tx_gain_step_db
        held_db = [math.ceil(gain / step_db) * step_db for gain in gain_db]
        power_dbm = (
            level_dbfs(words, self._board.word_bits)
            + fir.tx_peak_db  # the filter's worst case, whatever the words' spectrum
            + held_db
            + self._board.tx_full_scale_dbm(plan.carrier_hz)
        )
        loudest = int(power_dbm.argmax())
        if power_dbm[loudest] > self._ceiling_dbm + _ROUNDING_DB:
            raise InputError(
                f"antenna {loudest + 1} would send {power_dbm[loudest]:.1f} dBm, over its ceiling "
                f"of {self._ceiling_dbm:.1f} dBm. Lower the target or the controller's "
                "max_power_dbm: a node's ceiling is in its own bench file."
            )

    def _check_gains(self, side: str, gain_db: tuple[float, ...], low: float, high: float) -> None:
        if len(gain_db) != self._channels or min(gain_db) < low or max(gain_db) > high:
            raise InputError(
                f"{side}_gain_db needs {self._channels} values from {low:g} to {high:g} dB, "
                f"not {list(gain_db[:8])}."
            )

    def _check_beams(self, plan: SignalPlan, name: str, beams: Complex) -> None:
        are_filters = plan.band.wideband and beams.shape[2:] == (len(plan.band.frequencies),)
        shaped = (beams.ndim == 2 or are_filters) and len(beams) == self._channels
        if not shaped or not 1 <= beams.shape[1] <= _MAX_STREAMS or beams.dtype != np.complex64:
            raise InputError(
                f"the {name} must be complex64 and shaped ({self._channels}, streams), "
                f"not {beams.dtype} {beams.shape}."
            )
        # Larger values would overflow on their way through the signal path. NumPy's norm would
        # release the GIL, which costs more than `hypot` does on so few numbers.
        if not math.hypot(*beams.ravel().view(np.float32).tolist()) < 1e12:
            raise InputError(f"the {name} are not finite, or absurdly large.")


def _band(plan: SignalPlan) -> str:
    half_hz = plan.symbol_rate_hz / 2
    return f"{(plan.centre_hz - half_hz) / 1e6:.3f} to {(plan.centre_hz + half_hz) / 1e6:.3f} MHz"
