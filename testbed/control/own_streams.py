"""Sending a researcher's own streams through the beams and converters, and aligning the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from testbed.analysis.estimators import Estimator, KnownSignal
from testbed.analysis.link import Link
from testbed.analysis.sinr import sinr_estimators
from testbed.control.acquire import acquire
from testbed.control.measurement import data_measurement
from testbed.control.rig import Rig
from testbed.dsp.chain import MARGIN, Weights
from testbed.dsp.sinr import SignalFit
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError
from testbed.model.arrays import Complex, Mask, mean_power
from testbed.model.results import Fault

_LEAST_TRAINING_SYMBOLS = 2048  # the training also takes at least an eighth of the period
_MOST_POWER = 1.05  # a random stream of unit power may come out a little over 1


@dataclass(frozen=True, eq=False)
class Reception:
    """What each user's link delivered, (users, n), aligned sample by sample with what was sent."""

    samples: Complex  # the stream plus its error, after dividing by the gain; NaN if not found
    clear: Mask  # false where an outside burst covers a sample, or the stream was not found


def send_streams(rig: Rig, link: Link, streams: object) -> Reception:
    """Send (users, n) samples, followed by a training waveform from which their timing is found."""
    setup, direction, own = rig.setup, link.direction, _checked_streams(rig, streams)
    rig.nodes.require(3, "your own streams")
    count, label = own.shape[1], f"streams/{rig.cycle}/{rig.nodes.number}"
    period = 1 << (max(count + _LEAST_TRAINING_SYMBOLS, count * 8 // 7) - 1).bit_length()
    samples = Waveforms(rig.seeds(label, len(own)), period, setup.plan.band.occupancy).samples()
    samples[:, :count] = own

    def estimators(weights: Mapping[str, Weights]) -> dict[str, _Aligner]:
        usual = sinr_estimators(setup, direction, weights)
        return {name: _Aligner(each.sources) for name, each in usual.items()}

    measurement = replace(
        data_measurement(rig, f"{direction}-streams", link, label, period, estimators, samples),
        hold_gains=True,
        steady_level=False,
    )
    parts = [part for part in acquire(rig, measurement).estimates.values() if part]
    return Reception(
        np.concatenate([part.samples for part in parts])[:, :count],
        np.concatenate([part.clear for part in parts])[:, :count],
    )


def _checked_streams(rig: Rig, streams: object) -> Complex:
    users, most = len(rig.setup.users), rig.setup.most_symbols() * 7 // 8
    try:
        own = np.array(streams, np.complex64, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"the streams must be an array of numbers, ({users}, samples).") from None
    if own.ndim != 2 or len(own) != users or not 1 <= own.shape[1] <= most:
        raise InputError(
            f"the streams are shaped {own.shape}. Give a row for each of the {users} users, of 1 "
            f"to {most} samples."
        )
    if not (power := float(mean_power(own).max())) <= _MOST_POWER:
        raise InputError(
            f"a stream has a mean power of {power:.3g}, and the beams are for 1. Scale it to that "
            "or less."
        )
    return own


@dataclass(frozen=True)
class _Aligner(Estimator[Reception | None]):
    """Removes the delay, the carrier's phase and the gain from source n in stream n.

    The estimate is None for a capture with samples missing.
    """

    sources: tuple[KnownSignal, ...]

    def estimate(self, streams: Complex, clear: Mask) -> Reception | None:
        period = streams.shape[1] - MARGIN
        shape, gap = (len(streams), period), False
        found = Reception(np.full(shape, np.nan, complex), np.zeros(shape, bool))
        for row, (stream, source) in enumerate(zip(streams, self.sources, strict=True)):
            known = source.spectrum(period)
            if arrival := source.find(stream, clear, known):
                fit = SignalFit(arrival, known, arrival.clear, source.band)
                gap |= fit.has_gap
                spectrum = fft.fft(arrival.ungated()[0] * fit.turn_back / fit.gain)
                found.samples[row] = fft.ifft(spectrum * arrival.lag.conj())
                found.clear[row] = np.roll(arrival.clear, -round(arrival.delay))
        return None if gap else found

    def fault(self, estimate: Reception | None) -> Fault | None:
        if estimate is None:
            return Fault.GAP
        return None if estimate.clear.any(axis=1).all() else Fault.LOST
