"""Listening across a band with every radio of a bench. Nothing is transmitted.

Every tuning gets a short capture at the highest gain, for the steady spectrum. The tunings overlap
by half, and each bin keeps the least that any of them shows. That removes what moves with the LO:
DC, the muted radios' leakage and images. Every other tuning also gets a long capture, for bursts.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from testbed._text import listed_names
from testbed.analysis.carrier import used_hz, with_carriers
from testbed.analysis.occupancy import BINS, FRAMES, Look, look_at, split_tones
from testbed.bench.checks import ISM_BANDS_HZ
from testbed.bench.schema import Bench, RadioSpec, Simulation
from testbed.bus.nodes import Nodes
from testbed.bus.scan_messages import MAX_SCAN_SAMPLES, SCAN_REVISION, SCANNED_ANTENNAS
from testbed.control.filters import filter_gains
from testbed.control.gain_control import GainControl
from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError
from testbed.model.arrays import Real, db, from_db
from testbed.model.survey import RadioSurvey, Survey, Tone
from testbed.node.launch import open_nodes
from testbed.radio.protocol import BYTES_PER_SAMPLE
from testbed.tools.air_check import LISTEN_S

_RATES_HZ = (16e6, 8e6, 4e6, 2e6, 1e6)  # which give round channels
_BINS_PER_SYMBOL_RATE = 64
_PASSBAND = 3 * _BINS_PER_SYMBOL_RATE // 2 // BINS  # channels either side of the LO, as a run uses
_LEAKAGE, _WINDOW_BINS = 100e-6, 5  # how far from its own LO a radio may hear another's
_SHORT_S, _LEAST_ROWS = 0.015, 32
_GAIN_STEP_DB = 15.0
_LONGEST_S = 60.0
_OUTSIDE_ISM_HZ = 20e6  # either side of a carrier that is in no ISM band
_ANTENNAS_AT_ONCE = 8  # which bounds the memory


@dataclass(frozen=True)
class Sweep:
    """The range of a survey, how the radios sample it, and for how long at each place."""

    low_hz: float
    high_hz: float
    plan: SignalPlan  # at any carrier
    most_samples: int  # in one capture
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
        """How many channels cover the range."""
        return math.ceil((self.high_hz - self.low_hz) / self.channel_hz - 1e-9)

    @property
    def tunings(self) -> list[int]:
        """The channel edges to tune to, so close that each LO's leakage is heard from the next."""
        last = int((self.high_hz - self.low_hz) / self.channel_hz)
        step = _PASSBAND - math.ceil(
            _LEAKAGE * self.high_hz / self.channel_hz + _WINDOW_BINS / BINS
        )
        count = 2 * math.ceil(last / (2 * max(step, 1))) + 1
        return [round(edge) for edge in np.linspace(0, last, count)]

    def captures(self, seconds: float) -> list[int]:
        """Return the samples of each capture that it takes to listen for so long."""
        row = FRAMES * self.size
        rows = max(math.ceil(seconds * self.plan.sample_rate_hz / row), _LEAST_ROWS)
        each = min(rows, self.most_samples // row)
        return [each * row] * math.ceil(rows / each)


def plan_sweep(
    bench: Bench,
    low_hz: float | None = None,
    high_hz: float | None = None,
    seconds: float | None = None,
) -> Sweep:
    """Return the widest captures that all radios allow, by default over the carrier's ISM band."""
    usual_hz = _band(bench)
    low_hz = usual_hz[0] if low_hz is None else low_hz
    high_hz = usual_hz[1] if high_hz is None else high_hz
    seconds = LISTEN_S if seconds is None else seconds
    _check(bench, low_hz, high_hz, seconds)
    most_samples = min(_buffer_samples(radio) for radio in bench.all_radios)
    if any(radio.filter for radio in bench.all_radios):  # which is made for the bench's own rate
        return Sweep(low_hz, high_hz, bench.plan, most_samples, seconds)
    boards = [radio.profile for radio in bench.all_radios]
    most_hz = min(
        most_samples / LISTEN_S,  # a beacon could fall between two captures
        4 / 3 * (high_hz - low_hz),
        *(min(board.max_sample_rate_hz, board.bandwidth_hz[1]) for board in boards),
    )
    rate_hz = next((rate_hz for rate_hz in _RATES_HZ if rate_hz <= most_hz), None)
    if rate_hz is None or any(rate_hz < board.min_sample_rate_hz for board in boards):
        return Sweep(low_hz, high_hz, bench.plan, most_samples, seconds)
    return Sweep(low_hz, high_hz, SignalPlan(low_hz, rate_hz / 4, 4), most_samples, seconds)


def _band(bench: Bench) -> tuple[float, float]:
    carrier_hz, half_hz = bench.rf.carrier_hz, max(_OUTSIDE_ISM_HZ, used_hz(bench))
    ism = (
        (low_hz, high_hz)
        for low_hz, high_hz in ISM_BANDS_HZ
        if low_hz <= carrier_hz <= high_hz and high_hz - low_hz >= used_hz(bench)
    )
    low_hz, high_hz = next(ism, (carrier_hz - half_hz, carrier_hz + half_hz))
    lows_hz, highs_hz = zip(*(radio.profile.carrier_hz for radio in bench.all_radios), strict=True)
    return max(low_hz, *lows_hz), min(high_hz, *highs_hz)


def _check(bench: Bench, low_hz: float, high_hz: float, seconds: float) -> None:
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


def _buffer_samples(radio: RadioSpec) -> int:
    streamed = 1 << (radio.channels - 1).bit_length()
    return int(min(MAX_SCAN_SAMPLES, radio.profile.max_buffer_bytes / BYTES_PER_SAMPLE / streamed))


def survey_band(bench: Bench, sweep: Sweep, say: Callable[[str], None]) -> Survey:
    """Listen across a range with every radio, and recommend a carrier."""
    listening, time_s = _with_few_antennas(bench), time.time()
    say(f"Starting {len(bench.all_radios)} {bench.radios} radios")
    with open_nodes(listening) as nodes:
        if old := [name for name, each in nodes.revisions.items() if each < SCAN_REVISION]:
            raise InputError(
                f"{listed_names('node', old)} cannot listen outside the bench's own band. Upgrade "
                "the testbed there. Until then, `testbed doctor` listens at the bench's carrier."
            )
        scanner = _Scanner(listening, nodes, sweep)
        for index, edge in enumerate(sweep.tunings):
            say(f"Listening at {(sweep.low_hz + edge * sweep.channel_hz) / 1e6:.1f} MHz")
            scanner.visit(edge, for_bursts=index % 2 == 1)
        radios = [scanner.result(radio) for radio in bench.all_radios]
        kind = nodes.radio_kind
    survey = Survey(
        bench=bench.name,
        radio_kind=kind,
        time_s=time_s,
        low_hz=sweep.low_hz,
        high_hz=sweep.high_hz,
        channel_hz=sweep.channel_hz,
        listened_s=sum(sweep.captures(sweep.seconds)) / sweep.plan.sample_rate_hz,
        used_hz=used_hz(bench),
        radios=radios,
        present=None,
        recommended=None,
        notes=list(_notes(sweep, radios)),
    )
    return with_carriers(bench, survey)


def _with_few_antennas(bench: Bench) -> Bench:
    """Simulating a large array would take minutes, for antennas that a scan does not return."""
    if bench.radios != "simulated" or bench.shape[2] <= SCANNED_ANTENNAS:
        return bench
    cells = tuple(
        cell.model_copy(update={"station": cell.station.model_copy(update={"antennas": antennas})})
        for cell in bench.cells
        for antennas in [min(cell.station.channels, SCANNED_ANTENNAS)]
    )
    # A channel file would no longer fit.
    air = Simulation(**bench.simulation.model_dump(exclude={"channel", "channel_file"}))
    return bench.model_copy(update={"cells": cells, "simulation": air})


def _notes(sweep: Sweep, radios: list[RadioSurvey]) -> Iterator[str]:
    if (unbroken_s := sweep.captures(sweep.seconds)[0] / sweep.plan.sample_rate_hz) < LISTEN_S:
        yield (
            f"each capture lasted {1e3 * unbroken_s:.0f} ms, so a Wi-Fi beacon, which comes every "
            "102.4 ms, may have been missed."
        )
    if overloaded := [radio.name for radio in radios if radio.overloaded]:
        yield (
            f"{listed_names('radio', overloaded)} clipped even at the lowest gain, so some levels "
            "are too low and some signals may be false. Look for a strong transmitter nearby."
        )


class _Heard:
    """One radio's looks, joined across the range. Powers are in mW per bin."""

    def __init__(self, channels: int) -> None:
        self.steady, self.loudest = np.full(channels * BINS, np.inf), np.zeros(channels)
        self.overloaded = False
        # The samples that bursts covered and all samples, of the long captures and of the others.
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
        """From the long captures. Where they show no burst, one at a higher gain still may."""
        long, others = self._samples
        rare = others[0] / (long[1] + others[1])
        return np.asarray(np.where(long[0] > 0, long[0] / long[1].clip(1), rare))


class _Scanner:
    """Takes a sweep's captures with all radios, and keeps what each has heard."""

    def __init__(self, bench: Bench, nodes: Nodes, sweep: Sweep) -> None:
        self._bench, self._nodes, self._sweep = bench, nodes, sweep
        self._heard = {radio.name: _Heard(sweep.channels) for radio in bench.all_radios}
        self._retakes: Counter[str] = Counter()

    def visit(self, edge: int, *, for_bursts: bool) -> None:
        """Tune to a channel's edge, and listen there."""
        bench, sweep = self._bench, self._sweep
        carrier_hz = sweep.low_hz + edge * sweep.channel_hz
        self._nodes.tune(replace(sweep.plan, carrier_hz=carrier_hz))
        rf = bench.rf.model_copy(update={"carrier_hz": carrier_hz})
        gains = GainControl(bench.model_copy(update={"rf": rf}), filter_gains(bench, self._nodes))
        clipped = self._capture(gains, edge, sweep.captures(_SHORT_S)[0], long=False)
        if for_bursts:
            for name in clipped:  # which saves taking a long capture twice
                gains.reduce_rx_gain(name, 2 * _GAIN_STEP_DB)
            for samples in sweep.captures(sweep.seconds):
                self._capture(gains, edge, samples, long=True)

    def _capture(self, gains: GainControl, edge: int, samples: int, *, long: bool) -> list[str]:
        """Capture, and again at less gain where clipping spoils it. Return who still clips.

        A short capture needs only the pauses between bursts, and a long one their levels too.
        """
        names, clipped = list(gains), []
        while names:
            again = []
            for name, look in self._looks({n: gains[n].rx_gain_db for n in names}, samples):
                heard, full_scale_mw = self._heard[name], from_db(gains[name].rx_full_scale_dbm)
                spoilt = look.clipped if long else look.overloaded
                if spoilt and gains.reduce_rx_gain(name, _GAIN_STEP_DB):
                    again.append(name)
                    if not look.overloaded:  # its bursts may not come again
                        heard.add(look, edge, full_scale_mw, samples, long=False)
                else:
                    heard.add(look, edge, full_scale_mw, samples, long=long)
                    heard.overloaded |= spoilt
                    clipped += [name] * look.clipped
            self._retakes.update(names := again)
        return clipped

    def _looks(self, gain_db: Mapping[str, float], samples: int) -> Iterator[tuple[str, Look]]:
        names, radio = list(gain_db), self._bench.radio
        at_once = max(_ANTENNAS_AT_ONCE // self._bench.shape[2], 1)
        for first in range(0, len(names), at_once):
            some = {name: gain_db[name] for name in names[first : first + at_once]}
            for name, scanned in self._nodes.scan(some, samples).items():
                self._retakes[name] += scanned.retakes
                yield name, look_at(scanned.words, radio(name).profile.word_bits, self._sweep.size)

    def result(self, radio: RadioSpec) -> RadioSurvey:
        """Return all that one radio has heard."""
        heard, sweep = self._heard[radio.name], self._sweep
        floor, tones = split_tones(heard.steady)
        bin_hz = sweep.channel_hz / BINS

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
                Tone(frequency_hz=round(sweep.low_hz + at * bin_hz), power_dbm=round(db(power), 2))
                for at, power in tones
            ],
            retakes=self._retakes[radio.name],
            overloaded=heard.overloaded,
        )
