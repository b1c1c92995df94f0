"""The one place that builds a round's result, for every method, live or in a replay."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from testbed.analysis.causes import Evidence
from testbed.analysis.data import Delivery, Demodulator
from testbed.analysis.data_notes import data_notes
from testbed.analysis.link import Link
from testbed.analysis.notes import round_notes, too_fast
from testbed.analysis.sinr import Reading
from testbed.compat.shapes import channel_arrays, solution_arrays
from testbed.dsp.chain import spectrum_dbfs, spectrum_hz
from testbed.dsp.ofdm import bit_error_rate
from testbed.model.arrays import Complex, Real, db, from_db
from testbed.model.network import DIRECTIONS
from testbed.model.results import (
    TOLERANCE_DB,
    Compared,
    Constellations,
    DirectionResult,
    Fault,
    RoundArrays,
    RoundContext,
    RoundResult,
    Spectra,
    StepNumbers,
    UserResult,
)
from testbed.records.steps import Step


@dataclass(frozen=True, eq=False)
class Outcome:
    """One direction of one trial: the link that was sent, and what arrived."""

    link: Link
    step: Step  # the measurement of the SINR, which for a file is its first frame
    readings: Sequence[Reading]
    data: Demodulator  # it has to have all the frames before `result` is asked for
    retakes: Mapping[Fault, int]
    excluded_share: float  # of all that its receivers captured in the round
    channel_age_s: float | None  # from the sounding's oldest pilots to this measurement

    @property
    def time_s(self) -> float | None:
        """When it was measured, in a live run."""
        sounded_s = self.link.channel.time_s
        return None if sounded_s is None else sounded_s + (self.channel_age_s or 0)

    @property
    def constellations(self) -> Complex:
        """Some of each user's equalised resource elements, (users, elements)."""
        return np.array([data.constellation for data in self.data.deliveries])

    @cached_property
    def result(self) -> DirectionResult:
        """This direction as result.json holds it."""
        link, beams = self.link, self.link.beams
        total_dbm, added_db = db(link.total_mw), link.setup.experiment.added_noise_db
        antenna_dbm = [db(row).tolist() for row in link.radiated_mw().values()]
        return DirectionResult(
            total_power_dbm=total_dbm,
            total_power_without_added_noise_dbm=total_dbm - added_db if added_db else None,
            solver_status=beams.status,
            method=link.trial.label,
            binding=beams.binding,
            symbols=self.step.period,
            users=list(self._users()),
            antenna_power_dbm=antenna_dbm if link.direction == "downlink" else None,
            retakes=dict(self.retakes),
            excluded_share=self.excluded_share,
            channel_age_s=self.channel_age_s,
            learning_steps=beams.steps if link.channel.own_links_only else None,
        )

    def _users(self) -> Iterator[UserResult]:
        beams, prediction = self.link.beams, self.link.prediction
        model_db = self.link.model_db() if prediction else None
        correction_db = np.broadcast_to(beams.correction_db, beams.target_db.shape)
        evidence, deliveries = Evidence(self.link, self.step, self.readings), self.data.deliveries
        users = [(cell, user) for cell in self.link.setup.cells for user in cell.users]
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
                model_db=None if model_db is None else model_db[k],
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
                **(_data_keys(deliveries[k], reading) if deliveries else {}),
            )


# A trial's uplink and downlink.
Outcomes = tuple[Outcome, Outcome]


def _data_keys(data: Delivery, reading: Reading) -> dict[str, Any]:
    keys: dict[str, Any] = {"bits_sent": data.bits, "bits_excluded": data.bits_excluded}
    if data.bits:
        keys |= {"ber": data.errors / data.bits, "ber_interval": data.ber_interval}
        keys["evm_percent"] = data.evm_percent
    if data.payload_bytes:
        keys |= {"payload_bytes": data.payload_bytes, "payload_bytes_wrong": data.bytes_wrong}
    if reading.sinr:
        keys["ber_predicted"] = bit_error_rate(
            data.modulation, from_db(reading.sinr.value_db).item()
        )
    return keys


def round_result(context: RoundContext, own: Outcomes, *baselines: Outcomes) -> RoundResult:
    """Join what follows from a round's captures with the `context` that does not."""
    uplink, downlink = own
    results = uplink.result, downlink.result
    notes = list(round_notes((uplink.link, downlink.link), results))
    for outcome in chain(own, *baselines):
        notes += data_notes(outcome.link, outcome.result, outcome.data.deliveries)
    notes += too_fast([results[DIRECTIONS.index(way)] for way in context.sounded_directions])
    notes += context.sync_notes + context.calibration_notes
    notes += context.gain_notes + context.comparison_notes
    return RoundResult(
        **{key: getattr(context, key) for key in RoundContext.model_fields},
        weights={
            outcome.link.direction: capture.weights_number
            for outcome in own
            for capture in outcome.step.captures.values()
        },
        steps={
            outcome.link.direction: StepNumbers(
                noise=outcome.link.channel.noise.step,
                pilots=outcome.link.channel.pilot_steps,
                learning=outcome.link.beams.learning,
                measurement=outcome.step.number,
                payload=tuple(outcome.data.step_numbers[1:]),
            )
            for outcome in own
        },
        uplink=uplink.result,
        downlink=downlink.result,
        compared=tuple(
            Compared(
                method=str(up.link.trial.label),
                uplink=up.result,
                downlink=down.result,
                steps={"uplink": up.step.number, "downlink": down.step.number},
            )
            for up, down in baselines
        ),
        unheard_links=[*uplink.link.channel.undetected, *downlink.link.channel.undetected],
        offsets_ppm={name: each.offset_ppm for name, each in downlink.step.weights.items()},
        notes=notes,
    )


def round_arrays(own: Outcomes, *baselines: Outcomes) -> RoundArrays:
    """Return the arrays that are stored beside a round's result."""
    uplink, downlink = own
    setup, channels = uplink.link.setup, (uplink.link.channel, downlink.link.channel)
    solution, *compared = (
        solution_arrays(setup.topology, up.link.beams, down.link.beams, setup.subcarrier_hz)
        for up, down in (own, *baselines)
    )
    spectra = Spectra(spectrum_hz(setup.plan.sample_rate_hz), _spectra(uplink), _spectra(downlink))
    constellations = Constellations(uplink.constellations, downlink.constellations)
    return RoundArrays(
        setup.topology,
        solution,
        None if channels[0].own_links_only else channel_arrays(setup, *channels),
        spectra if uplink.step.captures else None,
        constellations if uplink.data.deliveries else None,
        tuple(compared),
    )


def _spectra(outcome: Outcome) -> Real:
    return np.array(
        [
            spectrum_dbfs(capture.words, outcome.link.setup.plan_of(name).word_bits)
            for name, capture in outcome.step.captures.items()
            if capture.words is not None
        ]
    )
