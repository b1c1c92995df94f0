"""The estimators that analyse one receiver's capture: noise, beacons, link responses and SINR.

The controller, a node and a replay all run these same estimators. Streams are shaped
(streams, period + MARGIN), as `receive` gives them, and `clear` marks the symbols that no burst is
known to cover. A CFO is in cycles per symbol.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
from scipy import fft

from testbed.dsp.arrival import MAX_CFO_BINS, Arrival, find_arrival
from testbed.dsp.beacon import Beacon, beacon_waveform, find_beacons
from testbed.dsp.bursts import OWN_DISTORTION, clear_of_bursts, fade, is_enough
from testbed.dsp.chain import MARGIN, SignalPlan, Weights, residual_cfo
from testbed.dsp.converters import Converter
from testbed.dsp.disturbance import antenna_correlation, subcarrier_correlation, tone_share
from testbed.dsp.pilots import Pilots
from testbed.dsp.response import Response, fit_responses
from testbed.dsp.sinr import Sinr, measure_sinr
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError
from testbed.model.arrays import Complex, Mask, Real, mean_power, only
from testbed.model.band import SignalBand
from testbed.model.network import NoiseFloor
from testbed.model.results import Fault

T = TypeVar("T")

_FADE_SYMBOLS = 64
# The antennas hear one source if the largest eigenvalue of their noise correlation exceeds this.
_COMMON_SOURCE_EIGENVALUE = 1.3


class Estimator(Protocol[T]):
    """An analysis of one capture, which can also tell when that capture has to be taken again."""

    def prepare(self) -> None:
        """Do the work that needs no capture, while the radios take it. Callers may skip this."""
        return None

    def estimate(self, streams: Complex, clear: Mask) -> T:
        """Analyse a capture."""

    def fault(self, estimate: T) -> Fault | None:
        """Return what the estimate shows to be wrong with its capture, if anything."""
        return None

    def excluded_share(self, estimate: T) -> float:
        """Return the share of the capture that the estimate leaves out for bursts that it found."""
        return 0.0


class NoEstimate(Estimator[None]):
    """The estimator for a capture that is wanted only for its samples."""

    def estimate(self, streams: Complex, clear: Mask) -> None:
        """Return nothing."""


@dataclass(frozen=True, eq=False)
class KnownSignal:
    """A transmitter's waveforms, and what is known of its carrier and its clock."""

    name: str
    seeds: tuple[int, ...]
    known_cfo: float
    clock_ppm: float
    band: SignalBand = field(default_factory=SignalBand)
    samples: Complex | None = None  # (streams, period), if the seeds do not give them
    off: bool = False  # whether it is given no power

    @classmethod
    def of(
        cls, plan: SignalPlan, name: str, sent: Weights, stream: int | None = None
    ) -> "KnownSignal":
        """Describe all that a radio sends under some weights, or one of its streams."""
        assert sent.waveforms is not None
        own = slice(None) if stream is None else slice(stream, stream + 1)
        known_cfo = residual_cfo(plan, sent.offset_ppm, sent.waveforms.period)
        samples = None if sent.samples is None else sent.samples[own]
        seeds, clock_ppm = sent.waveforms.seeds[own], float(sent.offset_ppm)
        off = sent.precoders is not None and not sent.precoders[:, own].any()
        return cls(name, seeds, known_cfo, clock_ppm, plan.band, samples, off)

    def spectrum(self, period: int) -> Complex:
        """Return the FFT of its first waveform."""
        if self.samples is not None:
            return np.asarray(fft.fft(self.samples[0]))
        return np.asarray(Waveforms(self.seeds[:1], period, self.band.occupancy).spectra()[0])

    def find(
        self, stream: Complex, clear: Mask, spectrum: Complex, max_cfo_bins: int = MAX_CFO_BINS
    ) -> Arrival | None:
        """Search one stream for this transmitter. `spectrum` is the FFT of what is known of it.

        Every receiver finds its signal here. The SINR receiver knows the whole waveform, and the
        data receiver only the preamble and the pilots.
        """
        if self.off:
            return None
        offsets = self.known_cfo, self.clock_ppm
        return find_arrival(stream[None], spectrum[None], *offsets, max_cfo_bins, clear)


@dataclass(frozen=True)
class NoiseEstimator(Estimator[NoiseFloor]):
    """Measures the noise floor while every radio is muted."""

    band: SignalBand = field(default_factory=SignalBand)

    def estimate(self, streams: Complex, clear: Mask) -> NoiseFloor:
        """Return each antenna's noise power, with signs of any interferer."""
        steady = clear_of_bursts(streams, clear)
        clear = steady if is_enough(steady) else clear
        noise = only(streams, clear)
        power, correlation = mean_power(noise), antenna_correlation(noise)
        in_bursts = power if clear.all() else mean_power(streams.compress(~clear, axis=1))
        largest_eigenvalue = 1.0 if correlation is None else np.linalg.norm(correlation, 2)
        by_subcarrier = None if correlation is None else correlation[None]
        if self.band.wideband:
            subcarrier = self.band.subcarrier_of(np.fft.fftfreq(len(clear)))
            by_subcarrier = subcarrier_correlation(streams * fade(clear, _FADE_SYMBOLS), subcarrier)
        return NoiseFloor(
            power,
            excluded_share=float(1 - clear.mean()),
            burst_power=max(float((in_bursts - power).mean()), 0.0),
            common_source=bool(largest_eigenvalue > _COMMON_SOURCE_EIGENVALUE),
            tone_share=tone_share(noise),
            correlation=by_subcarrier,
        )

    def excluded_share(self, estimate: NoiseFloor) -> float:
        """Return the share of the capture that the noise floor leaves out."""
        return estimate.excluded_share


@dataclass(frozen=True)
class BeaconDetector(Estimator[list[Beacon | None]]):
    """Finds the beacons of these seeds, at a CFO of up to `max_cfo`."""

    seeds: tuple[int, ...]
    max_cfo: float

    def estimate(self, streams: Complex, clear: Mask) -> list[Beacon | None]:
        """Return each beacon on the first antenna, or None if it is not there."""
        return find_beacons(streams[0], list(map(beacon_waveform, self.seeds)), self.max_cfo, clear)


@dataclass(frozen=True, eq=False)
class PilotSource:
    """One sender's pilots at unit power, as they leave its `dac`. All receivers share it."""

    source: KnownSignal
    period: int
    dac: Converter = field(default_factory=Converter)

    @cached_property
    def pilots(self) -> Pilots:
        """The quantised waveforms that the receivers fit to their captures."""
        source = self.source
        symbols = Waveforms(source.seeds, self.period, source.band.occupancy).samples()
        return Pilots(self.dac.convert(symbols), source.band, source.known_cfo, source.clock_ppm)


Responses = Mapping[str, Response]  # by sender, for those that were found


@dataclass(frozen=True, eq=False)
class PilotEstimator(Estimator[Responses]):
    """Fits the responses of the links from all the senders of pilots to one receiver.

    The links within the receiver's cell are `required`. A link between cells may be too weak to
    find. It is searched for over a wide range of CFOs only if the residual holds more than
    `noise_power` and the `adc` explain.
    """

    senders: tuple[PilotSource, ...]
    required: tuple[str, ...]
    noise_power: Real | None = None  # per stream, ahead of the ADC
    adc: Converter = field(default_factory=Converter)
    distortion: float = OWN_DISTORTION  # the radios' own, as a share of the pilots' power

    def prepare(self) -> None:
        """Compute every sender's pilots on the reference's clock, and their Gram matrix."""
        for sender in self.senders:
            sender.pilots.gram(np.ones(sender.period, bool))

    def estimate(self, streams: Complex, clear: Mask) -> Responses:
        """Return the least-squares fit of each link that is found."""
        floor = None
        if self.noise_power is not None:
            floor = self.floor(mean_power(only(streams, clear)))
        pilots = {sender.source.name: sender.pilots for sender in self.senders}
        return fit_responses(streams, clear, pilots, self.required, floor, self.distortion)

    def floor(self, power: Real) -> Real:
        """Return the noise and distortion in a stream of power P: (1 − β)²N + (β + distortion)P."""
        assert self.noise_power is not None
        beta = self.adc.beta
        return np.asarray((1 - beta) ** 2 * self.noise_power + (beta + self.distortion) * power)

    def fault(self, estimate: Responses) -> Fault | None:
        """Reject a gap, too many bursts, and the loss of a required link."""
        lost = Fault.LOST if set(self.required) - estimate.keys() else None
        return _fault_in(*estimate.values()) or lost

    def excluded_share(self, estimate: Responses) -> float:
        """Return the largest share of the capture that a fit leaves out."""
        return max((each.excluded_share for each in estimate.values()), default=0.0)


def _fault_in(*fits: Response | Sinr) -> Fault | None:
    if any(fit.gap for fit in fits):
        return Fault.GAP
    return Fault.BURST if any(fit.burst for fit in fits) else None


@dataclass(frozen=True)
class StreamSinr:
    """The SINR in one stream, and the CFO that was left on it."""

    sinr: Sinr
    cfo: float


StreamSinrs = tuple[StreamSinr | None, ...]  # None where the signal was not found


@dataclass(frozen=True)
class SinrEstimator(Estimator[StreamSinrs]):
    """Measures the SINR of source n in stream n."""

    sources: tuple[KnownSignal, ...]

    def estimate(self, streams: Complex, clear: Mask) -> StreamSinrs:
        """Return each stream's SINR against its known waveform."""
        if len(streams) != len(self.sources):
            raise InputError(
                f"{len(streams)} streams need one source each, not {len(self.sources)}."
            )
        pairs = zip(streams, self.sources, strict=True)
        return tuple(find_stream(stream, clear, source)[1] for stream, source in pairs)

    def fault(self, estimate: StreamSinrs) -> Fault | None:
        """Reject a gap, too many bursts, and a lost signal."""
        fault = _fault_in(*(each.sinr for each in estimate if each))
        found = (each or source.off for each, source in zip(estimate, self.sources, strict=True))
        return fault or (None if all(found) else Fault.LOST)

    def excluded_share(self, estimate: StreamSinrs) -> float:
        """Return the largest share of the capture that a stream's SINR leaves out."""
        return max((each.sinr.excluded_share for each in estimate if each), default=0.0)


def find_stream(
    stream: Complex, clear: Mask, source: KnownSignal, max_cfo_bins: int = MAX_CFO_BINS
) -> tuple[Arrival, StreamSinr] | tuple[None, None]:
    """Find a source's first waveform in one stream, and measure its SINR there."""
    known = source.spectrum(len(stream) - MARGIN)
    if (arrival := source.find(stream, clear, known, max_cfo_bins)) is None:
        return None, None
    return arrival, StreamSinr(measure_sinr(arrival, known, source.band), float(arrival.cfo))
