"""Listening across a band with every radio of a bench. Nothing is transmitted.

Every tuning gets a short capture at the highest gain, for the steady spectrum. The tunings overlap
by half, and each bin keeps the least that any of them shows. That removes what moves with the LO:
DC, the muted radios' leakage and images. Every other tuning also gets a long capture, for bursts.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from testbed import _interrupts
from testbed._text import listed_names
from testbed.analysis.carrier import used_hz, with_carriers
from testbed.analysis.occupancy import BINS, FRAMES, Look, look_at, split_tones
from testbed.bench.checks import ISM_BANDS_HZ
from testbed.bench.schema import Bench, RadioSpec, Simulation
from testbed.bus.messages import MAX_SCAN_SAMPLES, SCANNED_ANTENNAS
from testbed.bus.nodes import Nodes
from testbed.control.gain_control import GainControl
from testbed.control.rig import filter_gains
from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError
from testbed.model.arrays import Real, db, from_db
from testbed.model.survey import RadioSurvey, Survey, Tone
from testbed.node.launch import open_nodes
from testbed.tools.air_check import LISTEN_S

_RATES_HZ = (16e6, 8e6, 4e6, 2e6, 1e6)  # sample rates that give round channel widths
_BINS_PER_SYMBOL_RATE = 64
# The number of channels used on either side of the LO: 1.5 symbol rates, as in a run.
_PASSBAND = 3 * _BINS_PER_SYMBOL_RATE // 2 // BINS
_MAX_LO_OFFSET = 100e-6  # the largest offset between two radios' LOs, as a share of the carrier
_WINDOW_BINS = 5  # how far the FFT's window spreads a tone
_SHORT_CAPTURE_S = 0.015
_LEAST_ROWS = 32  # the fewest rows of the spectrogram in one capture
_GAIN_STEP_DB = 15.0
_LONGEST_S = 60.0
_OUTSIDE_ISM_HZ = 20e6  # the default range on either side of a carrier that is in no ISM band
_ANTENNAS_AT_ONCE = 8  # This bounds the memory that the captures take.


@dataclass(frozen=True)
class BandScan:
    """The range of a survey, how the radios sample it, and for how long at each place."""

    low_hz: float
    high_hz: float
    plan: SignalPlan  # Each tuning replaces its carrier.
    most_samples: int  # the length of the longest capture
    seconds: float

    @property
    def size(self) -> int:
        """The number of bins of the FFT."""
        return _BINS_PER_SYMBOL_RATE * self.plan.oversampling

    @property
    def channel_hz(self) -> float:
        """The width of a channel."""
        return BINS * self.plan.sample_rate_hz / self.size

    @property
    def channels(self) -> int:
        """The number of channels that cover the range."""
        return math.ceil((self.high_hz - self.low_hz) / self.channel_hz - 1e-9)

    @property
    def tunings(self) -> list[int]:
        """The channel edges to tune to, so close that each LO's leakage is heard from the next."""
        last = int((self.high_hz - self.low_hz) / self.channel_hz)
        leakage_channels = _MAX_LO_OFFSET * self.high_hz / self.channel_hz + _WINDOW_BINS / BINS
        step = _PASSBAND - math.ceil(leakage_channels)
        count = 2 * math.ceil(last / (2 * max(step, 1))) + 1
        return [round(edge) for edge in np.linspace(0, last, count)]

    def captures(self, seconds: float) -> list[int]:
        """Return the length in samples of each capture that is needed to listen for `seconds`."""
        row = FRAMES * self.size
        rows = max(math.ceil(seconds * self.plan.sample_rate_hz / row), _LEAST_ROWS)
        each = min(rows, self.most_samples // row)
        return [each * row] * math.ceil(rows / each)


def plan_scan(
    bench: Bench,
    low_hz: float | None = None,
    high_hz: float | None = None,
    seconds: float | None = None,
) -> BandScan:
    """Plan a scan at the highest rate that all radios allow, by default of the whole ISM band."""
    usual_hz = _default_range_hz(bench)
    low_hz = usual_hz[0] if low_hz is None else low_hz
    high_hz = usual_hz[1] if high_hz is None else high_hz
    seconds = LISTEN_S if seconds is None else seconds
    _check_arguments(bench, low_hz, high_hz, seconds)
    most_samples = int(min(MAX_SCAN_SAMPLES, *(radio.buffer_samples for radio in bench.all_radios)))
    boards = [radio.profile for radio in bench.all_radios]
    least_hz = max(board.min_sample_rate_hz for board in boards)
    most_hz = min(
        most_samples / LISTEN_S,  # Otherwise a Wi-Fi beacon could fall between two captures.
        4 / 3 * (high_hz - low_hz),
        *(min(board.max_sample_rate_hz, board.bandwidth_hz[1]) for board in boards),
    )
    rates_hz = [rate_hz for rate_hz in _RATES_HZ if least_hz <= rate_hz <= most_hz]
    plan = bench.plan
    # A filter file is designed for the bench's own rate.
    if rates_hz and not any(radio.filter for radio in bench.all_radios):
        plan = SignalPlan(low_hz, max(rates_hz) / 4, 4)
    elif plan.band.compact:
        # A scan uses the wide IF plan. At half the symbol rate, that has the narrow plan's sample
        # rate and analogue bandwidth, and stays within the band that the filter has to pass.
        plan = SignalPlan(low_hz, plan.symbol_rate_hz / 2, 2 * plan.oversampling)
    return BandScan(low_hz, high_hz, plan, most_samples, seconds)


def _default_range_hz(bench: Bench) -> tuple[float, float]:
    carrier_hz, half_hz = bench.rf.carrier_hz, max(_OUTSIDE_ISM_HZ, used_hz(bench))
    ism = (
        (low_hz, high_hz)
        for low_hz, high_hz in ISM_BANDS_HZ
        if low_hz <= carrier_hz <= high_hz and high_hz - low_hz >= used_hz(bench)
    )
    low_hz, high_hz = next(ism, (carrier_hz - half_hz, carrier_hz + half_hz))
    lows_hz, highs_hz = zip(*(radio.profile.carrier_hz for radio in bench.all_radios), strict=True)
    return max(low_hz, *lows_hz), min(high_hz, *highs_hz)


def _check_arguments(bench: Bench, low_hz: float, high_hz: float, seconds: float) -> None:
    asked = f"the range is {low_hz:g} to {high_hz:g} Hz"
    for radio in bench.all_radios:
        least_hz, most_hz = radio.profile.carrier_hz
        if not (least_hz <= low_hz <= most_hz and least_hz <= high_hz <= most_hz):
            raise InputError(
                f'{asked}, but radio "{radio.name}", a {radio.board}, tunes from {least_hz:g} to '
                f"{most_hz:g} Hz. Give --from-hz and --to-hz within that, as in 2400e6."
            )
    if high_hz - low_hz < used_hz(bench):
        raise InputError(
            f"{asked}, but a run uses {used_hz(bench):g} Hz. Give a --to-hz at least that far "
            "above --from-hz."
        )
    if not 0 < seconds <= _LONGEST_S:
        raise InputError(f"--seconds {seconds:g}: give more than 0, and at most {_LONGEST_S:g}.")


def survey_band(bench: Bench, scan: BandScan, say: Callable[[str], None]) -> Survey:
    """Listen across a range with every radio, and recommend a carrier."""
    time_s = time.time()
    listening = _with_few_antennas(bench)
    say(f"Starting {len(bench.all_radios)} {bench.radios} radios")
    with _interrupts.deferred(), open_nodes(listening) as nodes:
        workaround = "Until then, `testbed doctor` listens at the bench's carrier."
        nodes.require(3, "listening outside the bench's own band", workaround)
        scanner = _Scanner(listening, nodes, scan)
        for index, edge in enumerate(scan.tunings):
            say(f"Listening at {(scan.low_hz + edge * scan.channel_hz) / 1e6:.1f} MHz")
            scanner.visit(edge, for_bursts=index % 2 == 1)
        radios = [scanner.result(radio) for radio in bench.all_radios]
        kind = nodes.radio_kind
    survey = Survey(
        bench=bench.name,
        radio_kind=kind,
        time_s=time_s,
        low_hz=scan.low_hz,
        high_hz=scan.high_hz,
        channel_hz=scan.channel_hz,
        listened_s=sum(scan.captures(scan.seconds)) / scan.plan.sample_rate_hz,
        used_hz=used_hz(bench),
        radios=radios,
        present=None,
        recommended=None,
        notes=list(_notes(scan, radios)),
    )
    return with_carriers(bench, survey)


def _with_few_antennas(bench: Bench) -> Bench:
    """Cut simulated arrays down to the antennas that a scan returns, which saves minutes."""
    if bench.radios != "simulated" or bench.shape[2] <= SCANNED_ANTENNAS:
        return bench
    cells = []
    for cell in bench.cells:
        antennas = min(cell.station.channels, SCANNED_ANTENNAS)
        station = cell.station.model_copy(update={"antennas": antennas})
        cells.append(cell.model_copy(update={"station": station}))
    # A channel file would no longer fit.
    air = Simulation(**bench.simulation.model_dump(exclude={"channel", "channel_file"}))
    return bench.model_copy(update={"cells": tuple(cells), "simulation": air})


def _notes(scan: BandScan, radios: list[RadioSurvey]) -> Iterator[str]:
    if (unbroken_s := scan.captures(scan.seconds)[0] / scan.plan.sample_rate_hz) < LISTEN_S:
        yield (
            f"each capture lasted {1e3 * unbroken_s:.0f} ms, so a Wi-Fi beacon, which comes every "
            "102.4 ms, may have been missed."
        )
    if overloaded := [radio.name for radio in radios if radio.overloaded]:
        yield (
            f"{listed_names('radio', overloaded)} clipped even at the lowest gain, so some levels "
            "are too low and some signals may be false. Look for a strong transmitter nearby."
        )


class _Spectrum:
    """One radio's spectra from all tunings, joined across the range. Powers are in mW per bin."""

    def __init__(self, channels: int) -> None:
        self.steady = np.full(channels * BINS, np.inf)
        self.loudest = np.zeros(channels)
        self.overloaded = False
        self.retakes = 0
        # Counts of samples, shaped (long or short captures, covered by bursts or all, channels).
        self._samples = np.zeros((2, 2, channels))

    def add(self, look: Look, edge: int, full_scale_mw: float, samples: int, *, long: bool) -> None:
        first, last = max(edge - _PASSBAND, 0), min(edge + _PASSBAND, len(self.loudest))
        shift = len(look.occupancy) // 2 - edge
        here, there = np.s_[first:last], np.s_[first + shift : last + shift]
        steady, seen = self.steady.reshape(-1, BINS), look.steady.reshape(-1, BINS)
        steady[here] = np.minimum(steady[here], seen[there] * full_scale_mw)
        self.loudest[here] = np.maximum(self.loudest[here], look.loudest[there] * full_scale_mw)
        covered, total = self._samples[0 if long else 1]
        covered[here] += samples * look.occupancy[there]
        total[here] += samples

    @property
    def occupancy(self) -> Real:
        """The share of the time that bursts cover each channel, as the long captures show it.

        Where they show no burst, the other captures count too, since their gain may be higher.
        """
        (long_covered, long_total), (other_covered, other_total) = self._samples
        rare = other_covered / (long_total + other_total)
        return np.asarray(np.where(long_covered > 0, long_covered / long_total.clip(1), rare))


class _Scanner:
    """A scan in progress. It captures with all radios, and builds up each radio's spectrum."""

    def __init__(self, bench: Bench, nodes: Nodes, scan: BandScan) -> None:
        self._bench, self._nodes, self._scan = bench, nodes, scan
        self._heard = {radio.name: _Spectrum(scan.channels) for radio in bench.all_radios}

    def visit(self, edge: int, *, for_bursts: bool) -> None:
        """Tune to a channel's edge, and listen there."""
        bench, scan = self._bench, self._scan
        carrier_hz = scan.low_hz + edge * scan.channel_hz
        self._nodes.tune(replace(scan.plan, carrier_hz=carrier_hz))
        rf = bench.rf.model_copy(update={"carrier_hz": carrier_hz})
        gains = GainControl(bench.model_copy(update={"rf": rf}), filter_gains(bench, self._nodes))
        clipped = self._capture(gains, edge, scan.captures(_SHORT_CAPTURE_S)[0], long=False)
        if for_bursts:
            for name in clipped:  # Lowering the gain now saves taking a long capture twice.
                gains.reduce_rx_gain(name, 2 * _GAIN_STEP_DB)
            for samples in scan.captures(scan.seconds):
                self._capture(gains, edge, samples, long=True)

    def _capture(self, gains: GainControl, edge: int, samples: int, *, long: bool) -> list[str]:
        """Capture, lowering the gain while clipping spoils it. Return the radios that still clip.

        A short capture needs only the pauses between bursts. A long one needs their levels too.
        """
        names, clipped = list(gains), []
        while names:
            again = []
            for name, look in self._looks({n: gains[n].rx_gain_db for n in names}, samples):
                heard = self._heard[name]
                full_scale_mw = from_db(gains[name].rx_full_scale_dbm)
                spoilt = look.clipped if long else look.overloaded
                if spoilt and gains.reduce_rx_gain(name, _GAIN_STEP_DB):
                    again.append(name)
                    heard.retakes += 1
                    if not look.overloaded:  # Keep this capture, since its bursts may not recur.
                        heard.add(look, edge, full_scale_mw, samples, long=False)
                else:
                    heard.add(look, edge, full_scale_mw, samples, long=long)
                    heard.overloaded |= spoilt
                    if look.clipped:
                        clipped.append(name)
            names = again
        return clipped

    def _looks(self, gain_db: Mapping[str, float], samples: int) -> Iterator[tuple[str, Look]]:
        names, radio = list(gain_db), self._bench.radio
        at_once = max(_ANTENNAS_AT_ONCE // self._bench.shape[2], 1)
        for first in range(0, len(names), at_once):
            some = {name: gain_db[name] for name in names[first : first + at_once]}
            for name, scanned in self._nodes.scan(some, samples).items():
                self._heard[name].retakes += scanned.retakes
                yield name, look_at(scanned.words, radio(name).profile.word_bits, self._scan.size)

    def result(self, radio: RadioSpec) -> RadioSurvey:
        """Return all that one radio has heard."""
        heard, scan = self._heard[radio.name], self._scan
        floor, tones = split_tones(heard.steady)
        bin_hz = scan.channel_hz / BINS

        def dbm_per_mhz(per_bin: Real) -> list[float]:
            return list(np.round(db(per_bin * 1e6 / bin_hz), 2).tolist())

        bursts = zip(dbm_per_mhz(heard.loudest), heard.loudest > 0, strict=True)
        return RadioSurvey(
            name=radio.name,
            board=radio.board,
            serial=self._nodes.info[radio.name].serial,
            occupancy=heard.occupancy.round(5).tolist(),
            floor_dbm_per_mhz=dbm_per_mhz(floor.reshape(-1, BINS).mean(axis=1)),
            burst_dbm_per_mhz=[level if any_burst else None for level, any_burst in bursts],
            tones=[
                Tone(frequency_hz=round(scan.low_hz + at * bin_hz), power_dbm=round(db(power), 2))
                for at, power in tones
            ],
            retakes=heard.retakes,
            overloaded=heard.overloaded,
        )
