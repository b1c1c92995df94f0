"""A node's part in the distributed method: it captures, analyses, and answers with results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus import analysis_messages as s
from testbed.bus import messages as m
from testbed.bus.wire import Reply, Request
from testbed.dsp.acquisition import CAPTURE_PERIOD, beacon_waveform, find_beacon
from testbed.dsp.arrival import MAX_CFO_BINS, find_arrival
from testbed.dsp.converters import Converter
from testbed.dsp.disturbance import steady_noise
from testbed.dsp.response import TERMS, Pilots
from testbed.dsp.waveform import Waveforms
from testbed.errors import InputError
from testbed.model.arrays import Complex, Real
from testbed.node.station_signals import Signal, rest_of
from testbed.solver.distributed_station import Station

TRIES = 8  # captures for one request, while they have gaps or bursts
_LEARNING_REACH = 4


@dataclass(frozen=True, eq=False)
class _Learning:
    station: Station
    noise_rms: Real  # (antennas, 1)
    pilots: int
    steps: int


class LocalWork:
    """`listen` is the node's own capture. Whom it listens for comes from its own bench."""

    def __init__(
        self, bench: Bench, spec: RadioSpec, listen: Callable[[m.Listen], m.Captured]
    ) -> None:
        self.handlers: dict[type[Request], Callable[[Any], Reply]] = {
            s.Survey: self._survey,
            s.Hail: self._hail,
            s.Sound: self._sound,
            s.Measure: self._measure,
            s.Begin: self._begin,
            s.Learn: self._learn,
        }
        self._listen, self._antennas = listen, spec.channels
        self._own: dict[str, int] = {}  # the far ends of its links, and their antennas
        for cell in bench.cells:
            if spec.name == cell.station.name:
                self._own = {user.name: user.channels for user in cell.users}
            elif any(spec.name == user.name for user in cell.users):
                self._own = {cell.station.name: cell.station.channels}
        self._learning: _Learning | None = None

    def _survey(self, request: s.Survey) -> Reply:
        capture = self._capture(request)
        power, burst = steady_noise(capture.streams)
        return s.Surveyed(noise=tuple(power.tolist()), burst=burst, **_level(capture))

    def _hail(self, request: s.Hail) -> Reply:
        """The one thing told about another cell is its carrier."""
        if request.period != CAPTURE_PERIOD:
            raise InputError(f"a beacon is found in a period of {CAPTURE_PERIOD} symbols.")
        stream = self._capture(request, retake=False).streams[0]
        beacon = find_beacon(stream, beacon_waveform(request.seed), request.reach)
        return s.Hailed(offset=beacon.cfo if beacon else None)

    def _sound(self, request: s.Sound) -> Reply:
        source = request.source
        self._check_own([source])
        count = self._own[source.name]
        if len(source.seeds) != count or request.period < 4 * TERMS * count:
            raise InputError(
                f'sounding "{source.name}" needs {count} seeds, and at least {4 * TERMS * count} '
                "symbols. Raise experiment.pilot_symbols."
            )
        converter = Converter(request.bits, request.quantizer)
        pilots = Pilots(converter.convert(Waveforms(source.seeds, request.period).samples()))
        fit = None
        for _ in range(TRIES):
            capture = self._capture(request)
            arrival = find_arrival(
                capture.streams, pilots.spectra, source.residue, source.clock_ppm, MAX_CFO_BINS
            )
            if capture.clipped or arrival is None:
                break
            response = pilots.fit(arrival)
            arrays = {key: getattr(response, key) for key in ("terms", "error", "signal", "noise")}
            fit = s.Fit(**arrays, steady=response.steady, offset=float(arrival.cfo))
            if fit.steady:
                break
        return s.Sounded(fit=fit, **_level(capture))

    def _measure(self, request: s.Measure) -> Reply:
        self._check_own(request.sources)
        for _ in range(TRIES):
            capture = self._capture(request)
            signals = _signals(capture.streams, request, MAX_CFO_BINS)
            found = tuple(signal.found() for signal in signals)
            if capture.clipped or not any(each and each.gap for each in found):
                break
        return s.Measured(found=found, **_level(capture))

    def _begin(self, request: s.Begin) -> Reply:
        self._learning, channel, shape = None, request.channel, (self._antennas, len(self._own))
        sizes = len(request.noise), len(request.target), len(request.max_power_mw)
        if channel.shape != shape or sizes != (*shape, shape[1]):
            raise InputError(
                f"it has {shape[0]} antennas and {shape[1]} links, and needs a channel, noise, "
                "targets and ceilings to match. Give both hosts the same bench file."
            )
        strongest = np.abs(channel).max(axis=0)
        if not ((strongest > 1e-20) & (strongest < 1e20)).all():
            raise InputError("a user's channel is zero or not finite. Sound again.")
        target, max_power_mw = np.array(request.target), np.array(request.max_power_mw)
        station = Station(channel, request.beta, target, max_power_mw, request.steps)
        noise_rms = np.sqrt(request.noise)[:, None]
        self._learning = _Learning(station, noise_rms, request.pilots, request.steps)
        return s.Begun(power_mw=tuple(station.power_mw.tolist()))

    def _learn(self, request: s.Learn) -> Reply:
        learning = self._learning
        if learning is None:
            raise InputError('it is not learning: send "begin" first.')
        station = learning.station
        self._check_own(request.sources)
        for _ in range(TRIES):
            capture = self._capture(request)
            if len(capture.streams) != self._antennas:
                raise InputError("a station learns from its antennas: push no combiners.")
            received = np.asarray(capture.streams / learning.noise_rms, complex)
            combined = (station.combiners.conj().T @ received).astype(np.complex64)
            signals = _signals(combined, request, _LEARNING_REACH)
            found = tuple(signal.found() for signal in signals)
            if capture.clipped or not any(each and (each.gap or each.burst) for each in found):
                break
        station.update(np.asarray(rest_of(received, signals, learning.pilots), complex))
        if done := station.step == learning.steps:
            self._learning = None
        return s.Learnt(
            power_mw=tuple(station.power_mw.tolist()),
            combiners=station.combiners if done else None,
            found=found,
            **_level(capture),
        )

    def _capture(self, request: s.Local, *, retake: bool = True) -> m.Captured:
        return self._listen(m.Listen(number=request.number, period=request.period, retake=retake))

    def _check_own(self, sources: Sequence[s.Source]) -> None:
        for source in sources:
            if source.name not in self._own:
                raise InputError(
                    f'"{source.name}" is not at the far end of one of its own links, so it will '
                    "not report on it. Give both hosts the same bench file."
                )


def _signals(streams: Complex, request: s.Measure | s.Learn, reach: int) -> list[Signal]:
    if len(streams) != len(request.sources):
        raise InputError(
            f"{len(streams)} streams need one source each, not {len(request.sources)}."
        )
    pairs = zip(streams, request.sources, strict=True)
    return [Signal(stream, source, request.period, reach) for stream, source in pairs]


def _level(capture: m.Captured) -> dict[str, Any]:
    return {"loudest_dbfs": max(capture.level_dbfs), "clipped": capture.clipped}
