"""Running estimators at the nodes: the controller's requests, and its reading of the replies."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from testbed.analysis import estimators as e
from testbed.analysis.distributed import LearningStep, LearningUpdate, StationLearner
from testbed.analysis.retakes import Observation
from testbed.bus import analysis_messages as m
from testbed.control.rig import Rig
from testbed.dsp.beacon import Beacon
from testbed.dsp.response import Response
from testbed.dsp.sinr import Sinr
from testbed.errors import BusError
from testbed.model.arrays import Real
from testbed.model.band import TERMS
from testbed.model.network import NoiseFloor
from testbed.model.results import Fault

T = TypeVar("T")


def observe_at_nodes(
    rig: Rig, estimators: Mapping[str, e.Estimator[T]], period: int, *, words: bool
) -> dict[str, Observation[T]]:
    """Have each node capture once, and run its estimator. With `words` the samples come too."""
    common: dict[str, Any] = {"number": rig.nodes.number, "period": period}
    if not rig.nodes_retake:
        common |= {"retake": False, "words": words}
    requests = {name: _request(estimator, common) for name, estimator in estimators.items()}
    observations = {}
    for name, (reply, capture) in rig.nodes.analyse(requests).items():
        estimator = estimators[name]
        estimate = _estimate(name, rig.setup.radio(name).channels, estimator, reply)
        level = reply if isinstance(reply, m.Level) else None  # a beacon's reply has none
        fault = Fault.CLIPPED if level and level.clipped else estimator.fault(estimate)
        loudest_dbfs = level.loudest_dbfs if level else np.nan
        observations[name] = Observation(
            estimate, fault, loudest_dbfs, capture, reply.excluded_share, reply.floor
        )
    return observations


def begin_learning(rig: Rig, learners: Mapping[str, StationLearner]) -> Real:
    """Start each station's learner in its node, and return every user's first power in mW."""
    requests = {
        name: m.Begin(
            channel=np.asarray(learner.channel),
            noise=tuple(learner.noise_power.tolist()),
            beta=learner.beta,
            target=tuple(learner.target.tolist()),
            max_power_mw=tuple(learner.max_power_mw.tolist()),
            pilots=learner.pilots,
            steps=learner.steps,
        )
        for name, learner in learners.items()
    }
    replies = rig.nodes.ask(requests, m.Begun)
    for name, reply in replies.items():
        _check_shape(name, len(reply.power_mw), len(learners[name].target))
    return np.concatenate([reply.power_mw for reply in replies.values()])


def _request(estimator: object, common: dict[str, Any]) -> m.Analyse:
    """Return the request that has a node run this estimator. `common` has the shared fields."""
    match estimator:
        case e.NoiseEstimator():
            return m.MeasureNoise(**common)
        case e.BeaconDetector([seed], max_cfo):
            return m.Hail(seed=seed, reach=max_cfo, **common)
        case e.PilotEstimator([e.PilotSource(source, _, dac)]):
            return m.Sound(source=_source(source), **vars(dac), **common)
        case e.SinrEstimator(sources):
            return m.Measure(sources=tuple(map(_source, sources)), **common)
        case LearningStep(_, index, sources):
            step = index if "retake" in common else None  # a node that retakes counts its own steps
            return m.Learn(sources=tuple(map(_source, sources)), step=step, **common)
    raise TypeError(f"no node runs {estimator!r}")


def _source(source: e.KnownSignal) -> m.SourceEntry:
    return m.SourceEntry(
        name=source.name, seeds=source.seeds, residue=source.known_cfo, clock_ppm=source.clock_ppm
    )


def _estimate(name: str, antennas: int, estimator: object, reply: m.Analysed) -> Any:
    """Check a node's reply, and return it as the estimator itself would have returned it."""
    check = partial(_check_shape, name)
    match estimator, reply:
        case e.NoiseEstimator(), m.NoiseMeasured() as floor:
            check(len(floor.noise), antennas)
            return NoiseFloor(
                np.array(floor.noise),
                floor.excluded_share,
                floor.burst_power,
                floor.common_source,
                floor.tone_share,
            )
        case e.BeaconDetector(), m.Hailed(offset=cfo):
            # A beacon's SNR would reveal the gain of a link between cells, so all get equal weight.
            return [None if cfo is None else Beacon(cfo, 1.0)]
        case e.PilotEstimator([e.PilotSource(source)]), m.Sounded(fit=fit):
            if fit is None:
                return {}
            shape = (antennas, len(source.seeds), TERMS)
            check((fit.terms.shape, fit.error.shape), (shape, shape[:2]))
            gap = not fit.steady and not fit.burst
            fitted = fit.terms, fit.error, fit.signal, fit.noise
            response = Response(*fitted, gap, fit.burst, reply.excluded_share, fit.offset)
            return {source.name: response}
        case e.SinrEstimator(sources), m.Measured(found=found):
            check(len(found), len(sources))
            return tuple(map(_stream_sinr, found))
        case LearningStep(learner, index, sources), m.Learnt() as learnt:
            check((len(learnt.found), len(learnt.power_mw)), (len(sources), len(sources)))
            if index == learner.steps - 1:
                check(np.asarray(learnt.combiners).shape, learner.channel.shape)
            sinrs = tuple(map(_stream_sinr, learnt.found))
            return LearningUpdate(sinrs, np.array(learnt.power_mw), learnt.combiners)
    raise BusError(f'node "{name}" sent "{reply.kind}", which was not asked for. Restart it.')


def _stream_sinr(found: m.Found | None) -> e.StreamSinr | None:
    if found is None:
        return None
    same_names = found.model_dump(exclude={"sinr_db", "offset"})
    return e.StreamSinr(Sinr(value_db=found.sinr_db, **same_names), cfo=found.offset)


def _check_shape(name: str, given: object, wanted: object) -> None:
    if given != wanted:
        raise BusError(f'node "{name}" sent a result of the wrong shape. Restart it.')
