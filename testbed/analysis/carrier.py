"""Choosing a carrier from a survey."""

import math
from collections.abc import Iterator

import numpy as np

from testbed.bench.checks import is_legal_carrier
from testbed.bench.schema import Bench
from testbed.model.arrays import Real, db, from_db
from testbed.model.survey import Candidate, Conditions, Move, RadioSurvey, Survey

_CLOCK_HZ = 40e6  # the boards' reference clock, whose harmonics reach their own receivers
_CLOCK_GUARD_HZ = 500e3
_CRYSTAL_SPREAD = 50e-6  # the most that two radios' carriers differ, as a share of the carrier
_QUIET_OCCUPANCY, _QUIET_RISE_DB = 0.002, 1.0
BUSY_OCCUPANCY = 0.005  # One access point's beacons take twice this share of the time.
_DB_PER_OCCUPANCY = 20.0  # where nothing is quiet, bursts for 10 % of the time count as 2 dB
_ENOUGH_CLEARANCE_HZ = 3e6  # this far from a noisy carrier, its skirts no longer matter
_LEAST_SAVING_DB = 1.0
_FRAME_S = 2e-3  # a long Wi-Fi frame
_STANDARD_ERRORS = 2.0


def used_hz(bench: Bench) -> float:
    """Return the width that a run uses around its carrier: signal, LO and mirror band."""
    return (2 * bench.plan.if_ratio + 1) * bench.rf.symbol_rate_hz


def with_carriers(bench: Bench, survey: Survey) -> Survey:
    """Return the survey with its verdicts on the bench's carrier and on the best legal carrier."""
    assessor, present_hz = _Assessor(survey, bench.rf.symbol_rate_hz), bench.rf.carrier_hz
    step_hz = 500e3 if bench.rf.symbol_rate_hz >= 1e6 else 100e3
    grid_hz = step_hz * np.arange(survey.low_hz // step_hz, survey.high_hz / step_hz)
    reach_hz = (survey.high_hz - survey.low_hz - survey.used_hz) / 2
    candidates = {
        carrier_hz: assessor.candidate(carrier_hz)
        for carrier_hz in sorted({present_hz, *grid_hz.tolist()})
        if abs(carrier_hz - (survey.low_hz + survey.high_hz) / 2) <= reach_hz
    }
    noisy_hz = np.array([each.carrier_hz for each in candidates.values() if not each.quiet])

    def rank(candidate: Candidate) -> tuple[float, ...]:
        """Rank quiet carriers first: the present one, then by clearance, then by distance."""
        clearance_hz = np.abs(noisy_hz - candidate.carrier_hz).min(initial=_ENOUGH_CLEARANCE_HZ)
        move_hz = abs(candidate.carrier_hz - present_hz)
        return (
            candidate.near_clock_harmonic,
            -math.inf if candidate.quiet else max(map(_cost_db, candidate.radios.values())),
            move_hz > 0,
            -clearance_hz,
            move_hz,
        )

    ranked = sorted(candidates.values(), key=rank)
    legal = [each for each in ranked if is_legal_carrier(bench, each.carrier_hz)]
    present, best, move = candidates.get(present_hz), next(iter(legal), None), None
    if present and present in legal:
        moves = [assessor.move(present, each) for each in legal if each is not present]
        largest = max(moves, key=lambda each: each.saving_db, default=None)
        move = next((each for each in moves if each.advised), largest)
        best = candidates[move.carrier_hz] if move and move.advised else present
    notes = [*survey.notes, *_notes(survey, best, legal)]
    found = {"present": present, "recommended": best, "move": move, "notes": notes}
    return survey.model_copy(update=found)


def _notes(survey: Survey, best: Candidate | None, legal: list[Candidate]) -> Iterator[str]:
    if legal and all(each.near_clock_harmonic for each in legal):
        yield "every legal carrier here has a multiple of 40 MHz in or near its band."
    if survey.radio_kind != "hardware" and any(radio.tones for radio in survey.radios):
        yield (
            "the simulator's spur follows the bench's carrier, so a simulated run gains nothing "
            "by moving away from that tone."
        )
    if best and not best.quiet:
        yield (
            "a run leaves bursts out, and `--added-noise-db` runs it above a signal that never "
            "pauses. Another band, or cables, may be quieter."
        )


def _cost_db(conditions: Conditions) -> float:
    """Return the SINR that interference is likely to cost, for ranking the noisy carriers."""
    tones = 0 if conditions.tone_db is None else from_db(conditions.tone_db)
    rise_db = float(db(from_db(conditions.floor_rise_db) + tones))
    return rise_db + _DB_PER_OCCUPANCY * conditions.occupancy


class _Assessor:
    """Works out from a survey how a run would fare at any carrier within it."""

    def __init__(self, survey: Survey, signal_hz: float) -> None:
        self._signal_hz = signal_hz
        self._survey, self._edges_hz = survey, survey.edges_hz
        self._occupancy = {radio.name: np.array(radio.occupancy) for radio in survey.radios}
        self._floor_db = {radio.name: np.array(radio.floor_dbm_per_mhz) for radio in survey.radios}
        self._usual_db = {name: np.percentile(each, 25) for name, each in self._floor_db.items()}

    def move(self, present: Candidate, to: Candidate) -> Move:
        """Weigh a move. Its saving has to be worth having, and more than chance."""
        # A move does not escape a tone that stays at the very edge of the band.
        after = self.candidate(to.carrier_hz, tone_guard_hz=_CLOCK_GUARD_HZ)
        before_db, after_db = (max(map(_cost_db, c.radios.values())) for c in (present, after))
        # An occupancy p that is measured over n frames' time has the variance p (1 - p) / n.
        frames = self._survey.listened_s / _FRAME_S
        variance = sum(each.occupancy * (1 - each.occupancy) for each in (present, to)) / frames
        scatter_db = _DB_PER_OCCUPANCY * math.sqrt(variance)
        saving_db = round(before_db - after_db, 1) + 0.0  # never -0.0
        needed_db = round(max(_LEAST_SAVING_DB, _STANDARD_ERRORS * scatter_db), 1)
        # A quiet carrier also ends the retakes that bursts cause, and the risk of a clock's spur.
        troubled = present.occupancy > BUSY_OCCUPANCY or present.near_clock_harmonic
        escapes = troubled and after.quiet and not after.near_clock_harmonic
        return Move(
            carrier_hz=to.carrier_hz,
            saving_db=saving_db,
            needed_db=needed_db,
            advised=escapes or saving_db >= needed_db,
        )

    def candidate(self, carrier_hz: float, tone_guard_hz: float = 0.0) -> Candidate:
        half_hz = self._survey.used_hz / 2 + _CRYSTAL_SPREAD * carrier_hz
        span_hz = np.array([carrier_hz - half_hz, carrier_hz + half_hz])
        radios = {r.name: self._conditions(r, span_hz, tone_guard_hz) for r in self._survey.radios}
        quiet = all(
            conditions.occupancy <= _QUIET_OCCUPANCY
            and conditions.floor_rise_db <= _QUIET_RISE_DB
            and conditions.tone_db is None
            for conditions in radios.values()
        )
        near = abs(math.remainder(carrier_hz, _CLOCK_HZ)) < half_hz + _CLOCK_GUARD_HZ
        return Candidate(
            carrier_hz=carrier_hz, quiet=quiet, near_clock_harmonic=near, radios=radios
        )

    def _conditions(self, radio: RadioSurvey, span_hz: Real, tone_guard_hz: float) -> Conditions:
        (low_hz, high_hz), usual_db = span_hz, self._usual_db[radio.name]
        within = (self._edges_hz[1:] > low_hz) & (self._edges_hz[:-1] < high_hz)
        low_hz, high_hz = low_hz - tone_guard_hz, high_hz + tone_guard_hz
        tones_dbm = [t.power_dbm for t in radio.tones if low_hz <= t.frequency_hz <= high_hz]
        noise_dbm = usual_db + db(self._signal_hz / 1e6)
        return Conditions(
            occupancy=self._occupancy[radio.name][within].max(),
            floor_rise_db=round(self._floor_db[radio.name][within].max() - usual_db, 2),
            tone_db=round(db(from_db(tones_dbm).sum()) - noise_dbm, 2) if tones_dbm else None,
        )
