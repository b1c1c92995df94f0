"""A node's handlers that capture, and that run the distributed method's estimators at the node."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from testbed.analysis import estimators as e
from testbed.analysis.distributed import LearningStep, StationLearner
from testbed.analysis.retakes import TRIES, Observation, observe, until_clean
from testbed.bench.schema import Bench, RadioSpec
from testbed.bus import analysis_messages as m
from testbed.bus.messages import Captured, Listen
from testbed.bus.wire import Reply, Request
from testbed.dsp.beacon import CAPTURE_PERIOD
from testbed.dsp.converters import Converter
from testbed.errors import InputError
from testbed.model.band import TERMS
from testbed.model.results import Fault
from testbed.records.steps import NodeCapture

T = TypeVar("T")

# These apply when a client asks the node to retake, as a controller of bus revision 1 does.
_TRIES_ON_REQUEST = {**TRIES, Fault.LOST: 1}


class LocalAnalysis:
    """The handlers of the requests that capture. They report only on the links of the node's cell.

    `capture` takes one capture, given the weights' number and the period.
    """

    def __init__(
        self, bench: Bench, spec: RadioSpec, capture: Callable[[int, int], NodeCapture]
    ) -> None:
        self.handlers: dict[type[Request], Callable[[Any], Reply]] = {
            Listen: self._send_capture,
            m.MeasureNoise: self._measure_noise,
            m.Hail: self._find_beacon,
            m.Sound: self._sound,
            m.Measure: self._measure,
            m.Begin: self._begin,
            m.Learn: self._learn,
        }
        self._capture, self._antennas = capture, spec.channels
        # The number of antennas at the far end of each of the node's own links, by name.
        self._partners = {name: bench.radio(name).channels for name in bench.partners(spec.name)}
        self._learner: StationLearner | None = None

    def _send_capture(self, request: Listen) -> Reply:
        _, capture = self._observe(request, e.NoEstimate())
        return Captured.of(capture, words=request.words)

    def _measure_noise(self, request: m.MeasureNoise) -> Reply:
        floor, level = self._run(request, e.NoiseEstimator())
        return m.NoiseMeasured(
            noise=tuple(floor.power.tolist()),
            burst=floor.excluded_share > 0,
            common_source=floor.common_source,
            burst_power=floor.burst_power,
            tone_share=floor.tone_share,
            **level,
        )

    def _find_beacon(self, request: m.Hail) -> Reply:
        """Find a beacon, and report only its CFO, since it may come from another cell."""
        if request.period != CAPTURE_PERIOD:
            raise InputError(f"a beacon is found in a period of {CAPTURE_PERIOD} symbols.")
        once = request.model_copy(update={"retake": False})  # clipping does not move a carrier
        (beacon,), level = self._run(once, e.BeaconDetector((request.seed,), request.reach))
        common = {key: level[key] for key in m.Analysed.model_fields}
        return m.Hailed(offset=beacon.cfo if beacon else None, **common)

    def _sound(self, request: m.Sound) -> Reply:
        (source,) = self._sources([request.source])
        count = self._partners[source.name]
        if len(source.seeds) != count or request.period < 4 * TERMS * count:
            raise InputError(
                f'sounding "{source.name}" needs {count} seeds, and at least {4 * TERMS * count} '
                "symbols. Raise experiment.pilot_symbols."
            )
        sender = e.PilotSource(source, request.period, Converter(request.bits, request.quantizer))
        found, level = self._run(request, e.PilotEstimator((sender,), (source.name,)))
        if not found or level["clipped"]:
            return m.Sounded(fit=None, **level)
        response = found[source.name]
        fit = m.Fit(
            terms=response.coefficients,
            error=response.error,
            signal=response.signal,
            noise=response.noise,
            steady=not (response.gap or response.burst),
            burst=response.burst and not response.gap,
            offset=response.cfo,
        )
        return m.Sounded(fit=fit, **level)

    def _measure(self, request: m.Measure) -> Reply:
        sinrs, level = self._run(request, e.SinrEstimator(self._sources(request.sources)))
        return m.Measured(found=tuple(map(_found, sinrs)), **level)

    def _begin(self, request: m.Begin) -> Reply:
        self._learner = None
        channel, antennas, users = request.channel, self._antennas, len(self._partners)
        sizes = len(request.noise), len(request.target), len(request.max_power_mw)
        if channel.shape != (antennas, users) or sizes != (antennas, users, users):
            raise InputError(
                f"it has {antennas} antennas and {users} links, and needs a channel, noise, "
                "targets and ceilings to match. Give both hosts the same bench file."
            )
        strongest = np.abs(channel).max(axis=0)
        if not ((strongest > 1e-20) & (strongest < 1e20)).all():
            raise InputError("a user's channel is zero or not finite. Sound again.")
        self._learner = StationLearner(
            channel,
            np.array(request.noise),
            request.beta,
            np.array(request.target),
            np.array(request.max_power_mw),
            request.pilots,
            request.steps,
        )
        return m.Begun(power_mw=tuple(self._learner.station.power_mw.tolist()))

    def _learn(self, request: m.Learn) -> Reply:
        if (learner := self._learner) is None:
            raise InputError('it is not learning: send "begin" first.')
        index = learner.station.step if request.step is None else request.step
        step = LearningStep(learner, index, self._sources(request.sources))
        update, level = self._run(request, step)
        return m.Learnt(
            power_mw=tuple(update.power_mw.tolist()),
            combiners=update.combiners,
            found=tuple(map(_found, update.sinrs)),
            **level,
        )

    def _run(self, request: m.Analyse, estimator: e.Estimator[T]) -> tuple[T, dict[str, Any]]:
        """Capture and estimate. Return the estimate, and the reply's fields about the capture."""
        observation, capture = self._observe(request, estimator)
        return observation.estimate, {
            "loudest_dbfs": observation.loudest_dbfs,
            "clipped": capture.clipped,
            "excluded_share": observation.excluded_share,
            "floor": observation.floor,
            "capture": Captured.of(capture, words=True) if request.words else None,
        }

    def _observe(
        self, request: Listen | m.Analyse, estimator: e.Estimator[T]
    ) -> tuple[Observation[T], NodeCapture]:
        """Capture and estimate, with retakes if asked. The returned capture counts the retakes."""
        discarded: list[object] = []
        observation = until_clean(
            ["own"],
            lambda _: {"own": observe(estimator, self._capture(request.number, request.period))},
            _TRIES_ON_REQUEST if request.retake else {},
            discarded.append,
        )["own"]
        assert observation.capture is not None
        retakes = observation.capture.retakes + len(discarded)
        return observation, replace(observation.capture, retakes=retakes)

    def _sources(self, sources: Sequence[m.SourceEntry]) -> tuple[e.KnownSignal, ...]:
        for source in sources:
            if source.name not in self._partners:
                raise InputError(
                    f'"{source.name}" is not at the far end of one of its own links, so it will '
                    "not report on it. Give both hosts the same bench file."
                )
        return tuple(e.KnownSignal(s.name, s.seeds, s.residue, s.clock_ppm) for s in sources)


def _found(stream: e.StreamSinr | None) -> m.Found | None:
    if stream is None:
        return None
    # The message takes the fields that it shares with `Sinr`, and ignores the others.
    return m.Found(sinr_db=stream.sinr.value_db, offset=stream.cfo, **vars(stream.sinr))
