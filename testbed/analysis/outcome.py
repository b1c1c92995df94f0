"""The one place that builds a round's result, for every method, live or in a replay."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.analysis.causes import Evidence
from testbed.analysis.notes import round_notes
from testbed.analysis.planning import transmit_power_mw
from testbed.analysis.prediction import Prediction, model_db, predict
from testbed.analysis.sinr import Reading
from testbed.bench.schema import Bench
from testbed.dsp.chain import spectrum_dbfs, spectrum_hz
from testbed.dsp.response import basis
from testbed.dsp.waveform import OCCUPANCY
from testbed.model.arrays import Real, db
from testbed.model.network import Beams, Sounding
from testbed.model.results import (
    TOLERANCE_DB,
    ChannelArrays,
    DirectionResult,
    Fault,
    RoundArrays,
    RoundContext,
    RoundResult,
    SolutionArrays,
    Spectra,
    StepNumbers,
    UserResult,
)
from testbed.records.steps import Step

_SUBCARRIERS = np.linspace(-OCCUPANCY / 2, OCCUPANCY / 2, 17)  # in cycles per symbol


@dataclass(frozen=True, eq=False)
class Outcome:
    """One direction of one round: what was sounded, what was sent, and what arrived."""

    bench: Bench
    sounding: Sounding
    beams: Beams
    step: Step
    readings: Sequence[Reading]
    retakes: Mapping[Fault, int]
    excluded_share: float  # of all that its receivers captured in the round

    @cached_property
    def prediction(self) -> Prediction | None:
        """What should have arrived. None where the links between cells are not known."""
        if self.sounding.own_links_only:
            return None
        return predict(self.bench, self.sounding, self.beams)

    def result(self) -> DirectionResult:
        """Return this direction as result.json holds it."""
        beams, sent_mw = self.beams, transmit_power_mw(self.bench, self.beams).values()
        total_dbm, added_db = db(beams.power_mw.sum()), self.bench.experiment.added_noise_db
        return DirectionResult(
            total_power_dbm=total_dbm,
            total_power_without_added_noise_dbm=total_dbm - added_db if added_db else None,
            solver_status=beams.status,
            binding=beams.binding,
            symbols=self.step.period,
            users=list(self._users()),
            antenna_power_dbm=[db(row).tolist() for row in sent_mw]
            if beams.direction == "downlink"
            else None,
            retakes=dict(self.retakes),
            excluded_share=self.excluded_share,
            learning_steps=beams.steps if self.sounding.own_links_only else None,
        )

    def _users(self) -> Iterator[UserResult]:
        bench, beams, prediction = self.bench, self.beams, self.prediction
        by_model_db = model_db(bench, self.sounding, beams) if prediction else None
        correction_db = np.broadcast_to(beams.correction_db, beams.target_db.shape)
        evidence = Evidence(bench, self.sounding, beams, self.step, self.readings, prediction)
        users = [(cell, user) for cell in bench.cells for user in cell.users]
        for k, ((cell, user), reading) in enumerate(zip(users, self.readings, strict=True)):
            sinr = reading.sinr
            met = sinr is not None and bool(sinr.value_db >= beams.target_db[k] - TOLERANCE_DB)
            yield UserResult(
                name=user.name,
                cell=cell.name,
                target_db=beams.target_db[k],
                predicted_db=prediction.sinr_db[k] if prediction else None,
                model_db=None if by_model_db is None else by_model_db[k],
                measured_db=sinr.value_db if sinr else None,
                interval_db=sinr.interval_db if sinr else None,
                excluded_share=sinr.excluded_share if sinr else None,
                ungated_db=sinr.ungated_db if sinr else None,
                correction_db=correction_db[k],
                power_dbm=db(beams.power_mw[k]),
                split=prediction.split(k) if prediction else None,
                met=met,
                cause=None if met else evidence.cause(k),
            )


def round_result(context: RoundContext, uplink: Outcome, downlink: Outcome) -> RoundResult:
    """Join what follows from a round's captures with the `context` that does not."""
    outcomes = {outcome.beams.direction: outcome for outcome in (uplink, downlink)}
    results = uplink.result(), downlink.result()
    return RoundResult(
        **{key: getattr(context, key) for key in RoundContext.model_fields},
        weights={
            direction: capture.weights_number
            for direction, outcome in outcomes.items()
            for capture in outcome.step.captures.values()
        },
        steps={
            direction: StepNumbers(
                noise=outcome.sounding.noise.step,
                pilots=outcome.sounding.pilot_steps,
                learning=outcome.beams.learning,
                measurement=outcome.step.number,
            )
            for direction, outcome in outcomes.items()
        },
        uplink=results[0],
        downlink=results[1],
        unheard_links=[*uplink.sounding.unheard, *downlink.sounding.unheard],
        offsets_ppm={name: each.offset_ppm for name, each in downlink.step.weights.items()},
        notes=[
            *round_notes(uplink.bench, (uplink.sounding, downlink.sounding), results),
            *context.sync_notes,
            *context.calibration_notes,
            *context.gain_notes,
        ],
    )


def solution_arrays(bench: Bench, uplink: Beams, downlink: Beams) -> SolutionArrays:
    """Return both directions' powers and beams, by cell."""
    by_cell = bench.topology.by_cell
    return SolutionArrays(
        uplink_power=by_cell(uplink.power_mw),
        downlink_power=by_cell(downlink.power_mw),
        combiners=by_cell(uplink.vectors),
        precoders=by_cell(downlink.vectors),
    )


def round_arrays(uplink: Outcome, downlink: Outcome) -> RoundArrays:
    """Return the arrays that are stored beside a round's result."""
    bench, up, down = uplink.bench, uplink.sounding, downlink.sounding
    channel = ChannelArrays(
        H=up.H,
        H_downlink=down.H,
        H_uncertainty=up.uncertainty,
        H_downlink_uncertainty=down.uncertainty,
        response=up.terms @ basis(_SUBCARRIERS),
        response_downlink=down.terms @ basis(_SUBCARRIERS),
        subcarrier_hz=_SUBCARRIERS * bench.rf.symbol_rate_hz,
    )
    spectra = Spectra(spectrum_hz(bench.plan.sample_rate_hz), _spectra(uplink), _spectra(downlink))
    return RoundArrays(
        bench.topology,
        solution_arrays(bench, uplink.beams, downlink.beams),
        None if up.own_links_only else channel,
        spectra if uplink.step.captures else None,
    )


def _spectra(outcome: Outcome) -> Real:
    return np.array(
        [
            spectrum_dbfs(capture.words, outcome.bench.plan_of(name).word_bits)
            for name, capture in outcome.step.captures.items()
            if capture.words is not None
        ]
    )
