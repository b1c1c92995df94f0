"""The notes that tell a reader what else a round's captures show, beside its numbers."""

import math
from collections.abc import Iterator, Sequence

from testbed._text import listed_names
from testbed.analysis.data_notes import SHORT_FRAME_SYMBOLS
from testbed.analysis.link import Link
from testbed.bench.checks import band_warning
from testbed.bench.schema import MAX_ADDED_NOISE_DB, Setup
from testbed.model.arrays import db
from testbed.model.network import DIRECTIONS, NoiseFloor
from testbed.model.results import TOLERANCE_DB, DirectionResult

_FAR_OVER_DB = 2 * TOLERANCE_DB
_NOTED_ECHO_SHARE = 0.2  # echoes get a note above this share of a user's impairment
_NOTED_BURST_SHARE = 0.0005  # less may be a false alarm, though the result still counts it
_CROWDED_SHARE = 0.5  # a carrier is crowded if bursts cover more than this share of the time
_MASKING_DB = 16  # an interferer this far under the noise costs 0.1 dB


def round_notes(links: Sequence[Link], results: Sequence[DirectionResult]) -> Iterator[str]:
    """Yield the notes on a round, given each direction's link and result."""
    setup, trial = links[0].setup, links[0].trial
    floors = {name: floor for link in links for name, floor in link.channel.noise.floors.items()}
    if warning := band_warning(setup):
        yield warning
    if trial.distributed:
        yield (
            "the distributed method estimates no link between cells, so this run holds no channel "
            "and no prediction."
        )
    if trial.label and not trial.name:
        yield f"this round's beams are from {trial.label}, and not from the bench's method."
    if off := dict.fromkeys(u.name for r in results for u in r.users if u.off):
        yield f"{listed_names('user', list(off))} had no power in one direction or both."
    if max(shares := [result.excluded_share for result in results]) >= _NOTED_BURST_SHARE:
        yield (
            f"bursts from outside the bench covered {shares[0]:.1%} of the uplink's captures and "
            f"{shares[1]:.1%} of the downlink's. Those parts are left out of every estimate; "
            "`ungated_db` is each SINR with them left in."
        ).replace("%", " %")
    if steady := [name for name, floor in floors.items() if floor.steady_signal]:
        yield (
            f"a steady signal from outside the bench reaches {listed_names('radio', steady)}. It "
            "counts as noise, and so costs power. `testbed survey` looks for a quiet carrier."
        )
    if trial.conditions.modulation and (symbols := results[0].symbols or 0) < SHORT_FRAME_SYMBOLS:
        yield (
            f"a frame of {symbols} symbols has few pilots, so it has more bit errors than its SINR "
            f"explains. Raise experiment.symbols to {SHORT_FRAME_SYMBOLS}."
        )
    echoes = max(user.split.dispersion if user.split else 0 for r in results for user in r.users)
    if echoes > _NOTED_ECHO_SHARE:
        yield (
            f"echoes are up to {100 * echoes:.0f} % of a user's impairment, since one beam serves "
            "the whole band. `--subcarriers 64` gives each subcarrier its own."
        )
    yield from _added_noise_notes(setup, list(floors.values()), results)
    for direction, result in zip(DIRECTIONS, results, strict=True):
        yield from _overshoot_notes(direction, result)


def too_fast(results: Sequence[DirectionResult]) -> Iterator[str]:
    """Yield a note if a direction missed a target through drift although it was just sounded."""
    ages_s = [
        result.channel_age_s
        for result in results
        if result.channel_age_s and any((u.cause or "").startswith("drift") for u in result.users)
    ]
    if ages_s:
        yield (
            "the room moves faster than the loop can follow: the channel changed in the "
            f"{min(ages_s):.2g} s from its sounding to the measurement. Keep the room still, or "
            "shorten experiment.symbols and pilot_symbols."
        )


def _added_noise_notes(
    setup: Setup, floors: Sequence[NoiseFloor], results: Sequence[DirectionResult]
) -> Iterator[str]:
    """Say that noise is being added, or how much added noise would mask an interferer."""
    if added_db := setup.experiment.added_noise_db:
        yield (
            f"seeded noise raises every receiver's floor by {added_db:g} dB, and the transmit "
            "powers with it."
        )
        return
    users = [user for result in results for user in result.users]
    crowded = any(result.excluded_share > _CROWDED_SHARE for result in results)
    if crowded or any((user.cause or "").startswith("interferer") for user in users):
        over_db = max(db(1 + floor.burst_power / floor.power.mean()) for floor in floors)
        needed_db = math.ceil(over_db) + _MASKING_DB
        headroom_db = setup.rf.max_power_dbm - max(user.power_dbm for user in users)
        if needed_db <= min(headroom_db, MAX_ADDED_NOISE_DB):
            yield (
                f"if no carrier is quiet, `--added-noise-db {needed_db}` runs the experiment above "
                "the interferer. The radios then send that much more power."
            )


def _overshoot_notes(direction: str, result: DirectionResult) -> Iterator[str]:
    over_db = {
        user.name: user.measured_db - user.target_db
        for user in result.users
        if user.measured_db is not None and user.measured_db > user.target_db + _FAR_OVER_DB
    }
    if over_db and result.solver_status != "given":
        yield (
            f"the {direction} of {listed_names('user', list(over_db))} is up to "
            f"{max(over_db.values()):.1f} dB over its target, so this is not the least power."
        )
