"""A measured round as it is stored and shown. Pure, so that a live run and a replay share it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from testbed.analysis.causes import is_met, likely_cause
from testbed.analysis.channel import Noise, Sounding, subcarriers_hz
from testbed.analysis.planning import Beams, model_db, predict, sender_power_mw
from testbed.analysis.prediction import Prediction
from testbed.analysis.sinr import Reading
from testbed.bench.schema import Bench
from testbed.dsp.spectrum import spectrum_dbfs, spectrum_hz
from testbed.model.arrays import db
from testbed.model.topology import Direction
from testbed.records.sealed import Record
from testbed.records.steps import Step


@dataclass(frozen=True, eq=False)
class Outcome:
    """One direction of one round."""

    bench: Bench
    sounding: Sounding
    beams: Beams
    step: Step
    readings: Sequence[Reading]

    @cached_property
    def prediction(self) -> Prediction:
        return predict(self.bench, self.sounding, self.beams)

    def record(self) -> Record:
        by_model_db = model_db(self.bench, self.sounding, self.beams)
        record = direction_record(
            self.bench, self.beams, self.readings, self.step.period, self._cause
        )
        for k, user in enumerate(record["users"]):
            user["predicted_db"] = float(self.prediction.sinr_db[k])
            user["model_db"] = float(by_model_db[k])
            user["split"] = self.prediction.split(k)
        return record

    def _cause(self, k: int) -> str:
        noise, reading = self.sounding.noise, self.readings[k]
        return likely_cause(self.bench, self.step, noise, self.beams, self.prediction, k, reading)


def direction_record(
    bench: Bench,
    beams: Beams,
    readings: Sequence[Reading],
    symbols: int,
    cause: Callable[[int], str],
) -> Record:
    """What was sent and measured. The predictions are None, since they need the whole channel."""
    cells = [cell.name for cell in bench.cells for _ in cell.users]
    users = []
    for k, (user, reading) in enumerate(zip(bench.users, readings, strict=True)):
        met = is_met(reading, float(beams.target_db[k]))
        users.append(
            {
                "name": user.name,
                "cell": cells[k],
                "target_db": float(beams.target_db[k]),
                "predicted_db": None,
                "model_db": None,
                "measured_db": reading.sinr and reading.sinr.value_db,
                "interval_db": reading.sinr and list(reading.sinr.interval_db),
                "correction_db": float(beams.correction_db[k]),
                "power_dbm": float(db(beams.power_mw.flat[k])),
                "split": None,
                "met": met,
                "cause": None if met else cause(k),
            }
        )
    record = {
        "total_power_dbm": float(db(beams.power_mw.sum())),
        "solver_status": beams.status,
        "binding": list(beams.binding),
        "symbols": symbols,
        "users": users,
    }
    if beams.direction == "downlink":
        record["antenna_power_dbm"] = db(sender_power_mw(bench, beams)).tolist()
    return record


def round_record(outcomes: Mapping[Direction, Outcome]) -> Record:
    """The parts of a round's record that follow from its captures."""
    return {
        "weights": {
            direction: next(iter(outcome.step.captures.values())).weights_number
            for direction, outcome in outcomes.items()
        },
        "steps": {
            direction: {
                "noise": outcome.sounding.noise.step,
                "pilots": list(outcome.sounding.pilot_steps),
                "measurement": outcome.step.number,
            }
            for direction, outcome in outcomes.items()
        },
        **{direction: outcome.record() for direction, outcome in outcomes.items()},
        "unheard_links": [link for o in outcomes.values() for link in o.sounding.unheard],
        "offsets_ppm": {n: w.offset_ppm for n, w in outcomes["downlink"].step.weights.items()},
        "notes": [note for o in outcomes.values() for note in _noise_notes(o.sounding.noise)],
    }


def _noise_notes(noise: Noise) -> list[str]:
    return [
        f'radio "{name}" heard bursts from outside the bench; its noise floor leaves them out.'
        for name in noise.bursts
    ] + [
        f'radio "{name}" hears a steady signal from outside the bench. It counts as noise, but '
        "comes from one direction, so the uplink's prediction is off."
        for name in noise.steady
    ]


def solution_arrays(up: Beams, down: Beams) -> dict[str, Any]:
    return {
        "uplink_power": up.power_mw,
        "downlink_power": down.power_mw,
        "combiners": up.beams,
        "precoders": down.beams,
    }


def round_arrays(outcomes: Mapping[Direction, Outcome]) -> dict[str, Any]:
    up, down = outcomes["uplink"], outcomes["downlink"]
    arrays = {
        **solution_arrays(up.beams, down.beams),
        "H": up.sounding.H,
        "H_downlink": down.sounding.H,
        "H_uncertainty": up.sounding.uncertainty,
        "H_downlink_uncertainty": down.sounding.uncertainty,
        "response": up.sounding.response,
        "response_downlink": down.sounding.response,
        "subcarrier_hz": subcarriers_hz(up.bench),
        "spectrum_hz": spectrum_hz(up.bench.plan.sample_rate_hz),
    }
    for direction, outcome in outcomes.items():
        names = [r.name for r in (up.bench.stations if direction == "uplink" else up.bench.users)]
        captures = [outcome.step.captures[name].words for name in names]
        spectra = [spectrum_dbfs(words, 12) for words in captures if words is not None]
        arrays[f"{direction}_spectra_dbfs"] = np.array(spectra)
    return arrays
