"""The one place that builds a round's result, for every method, live or in a replay."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from testbed.analysis.causes import Evidence
from testbed.analysis.data import Demodulated, demodulate
from testbed.analysis.notes import round_notes, too_fast
from testbed.analysis.planning import transmit_power_mw
from testbed.analysis.prediction import Prediction, model_db, predict
from testbed.analysis.sinr import Reading
from testbed.bench.schema import Bench
from testbed.dsp.chain import spectrum_dbfs, spectrum_hz
from testbed.dsp.ofdm import bit_error_rate
from testbed.model.arrays import Complex, Real, db, from_db
from testbed.model.network import DIRECTIONS, Beams, Sounding
from testbed.model.results import (
    TOLERANCE_DB,
    ChannelArrays,
    Compared,
    Constellations,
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

_NARROWBAND_POINTS = 17  # of a stored response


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
    payload_steps: Sequence[Step] = ()  # the rest of a file that one frame does not hold
    channel_age_s: float | None = None  # from the sounding's oldest pilots to this measurement

    @property
    def time_s(self) -> float | None:
        """When it was measured, in a live run."""
        sounded_s = self.sounding.time_s
        return None if sounded_s is None else sounded_s + (self.channel_age_s or 0)

    @cached_property
    def prediction(self) -> Prediction | None:
        """What should have arrived. None where the links between cells are not known."""
        if self.sounding.own_links_only:
            return None
        return predict(self.bench, self.sounding, self.beams)

    @cached_property
    def demodulated(self) -> list[Demodulated]:
        """Each user's data, if any was sent."""
        steps, direction = [self.step, *self.payload_steps], self.beams.direction
        readings = self.readings if self.bench.modulation else ()
        return [demodulate(self.bench, steps, direction, reading) for reading in readings]

    @cached_property
    def result(self) -> DirectionResult:
        """This direction as result.json holds it."""
        beams, sent_mw = self.beams, transmit_power_mw(self.bench, self.beams).values()
        total_dbm, added_db = db(beams.power_mw.sum()), self.bench.experiment.added_noise_db
        return DirectionResult(
            total_power_dbm=total_dbm,
            total_power_without_added_noise_dbm=total_dbm - added_db if added_db else None,
            solver_status=beams.status,
            method=beams.method,
            binding=beams.binding,
            symbols=self.step.period,
            users=list(self._users()),
            antenna_power_dbm=[db(row).tolist() for row in sent_mw]
            if beams.direction == "downlink"
            else None,
            retakes=dict(self.retakes),
            excluded_share=self.excluded_share,
            channel_age_s=self.channel_age_s,
            learning_steps=beams.steps if self.sounding.own_links_only else None,
        )

    def _users(self) -> Iterator[UserResult]:
        bench, beams, prediction = self.bench, self.beams, self.prediction
        by_model_db = model_db(bench, self.sounding, beams) if prediction else None
        correction_db = np.broadcast_to(beams.correction_db, beams.target_db.shape)
        designed = bench.with_method(beams.method)
        evidence = Evidence(designed, self.sounding, beams, self.step, self.readings, prediction)
        users = [(cell, user) for cell in bench.cells for user in cell.users]
        for k, ((cell, user), reading) in enumerate(zip(users, self.readings, strict=True)):
            if reading.off:
                yield UserResult.switched_off(user.name, cell.name, beams.target_db[k])
                continue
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
                subcarrier_db=list(sinr.subcarrier_db) if sinr and sinr.subcarrier_db else None,
                **(_data_keys(self.demodulated[k], reading) if self.demodulated else {}),
            )


def _data_keys(data: Demodulated, reading: Reading) -> dict[str, Any]:
    keys: dict[str, Any] = {"bits_sent": data.bits, "bits_excluded": data.bits_excluded}
    if data.bits:
        keys |= {"ber": data.errors / data.bits, "ber_interval": data.ber_interval}
        keys["evm_percent"] = data.evm_percent
    if reading.sinr:
        keys["ber_predicted"] = bit_error_rate(
            data.modulation, from_db(reading.sinr.value_db).item()
        )
    return keys


def round_result(
    context: RoundContext, uplink: Outcome, downlink: Outcome, *compared: tuple[Outcome, Outcome]
) -> RoundResult:
    """Join what follows from a round's captures with the `context` that does not.

    Each of `compared` is another method's uplink and downlink.
    """
    outcomes = {outcome.beams.direction: outcome for outcome in (uplink, downlink)}
    results = uplink.result, downlink.result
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
                payload=tuple(step.number for step in outcome.payload_steps),
            )
            for direction, outcome in outcomes.items()
        },
        uplink=results[0],
        downlink=results[1],
        compared=tuple(
            Compared(
                method=str(up.beams.method),
                uplink=up.result,
                downlink=down.result,
                steps={"uplink": up.step.number, "downlink": down.step.number},
            )
            for up, down in compared
        ),
        unheard_links=[*uplink.sounding.undetected, *downlink.sounding.undetected],
        offsets_ppm={name: each.offset_ppm for name, each in downlink.step.weights.items()},
        notes=[
            *round_notes(uplink.bench, (uplink.sounding, downlink.sounding), results),
            *too_fast([results[DIRECTIONS.index(d)] for d in context.sounded_directions]),
            *context.sync_notes,
            *context.calibration_notes,
            *context.gain_notes,
            *context.comparison_notes,
        ],
    )


def solution_arrays(bench: Bench, uplink: Beams, downlink: Beams) -> SolutionArrays:
    """Return both directions' powers and beams, by cell."""
    by_cell = bench.topology.by_cell
    up, down = uplink.subcarrier_power_mw, downlink.subcarrier_power_mw
    return SolutionArrays(
        uplink_power=by_cell(uplink.power_mw),
        downlink_power=by_cell(downlink.power_mw),
        combiners=by_cell(uplink.vectors, uplink.users_axis),
        precoders=by_cell(downlink.vectors, downlink.users_axis),
        uplink_subcarrier_power=None if up is None else by_cell(up, -2),
        downlink_subcarrier_power=None if down is None else by_cell(down, -2),
        subcarrier_hz=bench.subcarrier_hz,
    )


def round_arrays(
    uplink: Outcome, downlink: Outcome, *compared: tuple[Outcome, Outcome]
) -> RoundArrays:
    """Return the arrays that are stored beside a round's result."""
    bench, up, down, band = uplink.bench, uplink.sounding, downlink.sounding, uplink.sounding.band
    frequency = band.frequencies
    if not band.wideband:
        frequency = np.linspace(-0.5, 0.5, _NARROWBAND_POINTS) * band.occupancy
    channel = ChannelArrays(
        H=up.H,
        H_downlink=down.H,
        H_uncertainty=up.H_uncertainty,
        H_downlink_uncertainty=down.H_uncertainty,
        response=up.response(frequency),
        response_downlink=down.response(frequency),
        subcarrier_hz=frequency * bench.rf.symbol_rate_hz,
        bandwidth_hz=np.array(bench.rf.symbol_rate_hz) if band.wideband else None,
    )
    spectra = Spectra(spectrum_hz(bench.plan.sample_rate_hz), _spectra(uplink), _spectra(downlink))
    return RoundArrays(
        bench.topology,
        solution_arrays(bench, uplink.beams, downlink.beams),
        None if up.own_links_only else channel,
        spectra if uplink.step.captures else None,
        Constellations(*map(constellations, (uplink, downlink))) if bench.modulation else None,
        tuple(solution_arrays(bench, up.beams, down.beams) for up, down in compared),
    )


def constellations(outcome: Outcome) -> Complex:
    """Return some of each user's equalised data cells, (users, cells)."""
    return np.array([data.constellation for data in outcome.demodulated])


def _spectra(outcome: Outcome) -> Real:
    return np.array(
        [
            spectrum_dbfs(capture.words, outcome.bench.plan_of(name).word_bits)
            for name, capture in outcome.step.captures.items()
            if capture.words is not None
        ]
    )
