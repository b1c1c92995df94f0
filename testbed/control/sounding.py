"""Sounding: ranging each direction's gains, and measuring its noise and channel under them.

One sender at a time costs more captures, but a weak link is then never buried under a strong
one's quantisation noise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.analysis.cfo import LinkCfo
from testbed.analysis.channel import assemble_sounding, collect_noise
from testbed.analysis.planning import transmit_power_mw
from testbed.analysis.prediction import predict
from testbed.analysis.retakes import TRIES
from testbed.control.acquire import longest_period, pilot_not_found
from testbed.control.gain_control import RANGED_DBFS
from testbed.control.measurement import (
    measure_links,
    measure_noise,
    noise_measurement,
    pilot_measurement,
)
from testbed.control.reciprocity import ReciprocalEstimator
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets, synchronise
from testbed.errors import RadioError
from testbed.model.arrays import db
from testbed.model.network import DIRECTIONS, Beams, Direction, Noise, Sounding
from testbed.model.results import Fault

_PERIOD = 1024
_AMBIENT_S = 3e-3  # longer than a Wi-Fi frame
_AMBIENT_PERIOD = 8192
_AMBIENT_DBFS = (-25.0, -18.0)  # at 4 MS/s, and at most, since noise grows with the rate
_BLIND_STEP_DB = 15.0
_MAX_STEPS = 24
_MISSES_AT_CEILING = 3
# Beyond this the radios' own distortion hides how strong a pilot is.
_READABLE_SNR_DB = 30.0
# Only the level matters here, and a pilot that is not found is sent louder.
_ACCEPT = {Fault.LOST: 1, Fault.GAP: TRIES[Fault.GAP]}
_NOISE_SYMBOLS = 32768
_UNKNOWN_TARGET_DB = 10.0  # to range for, before the largest target is known


def range_ambient(rig: Rig) -> None:
    """Lower the gain of any receiver that is too loud with every radio muted."""
    names, plan = list(rig.gains), rig.bench.plan
    period = max(_AMBIENT_PERIOD, 1 << int(_AMBIENT_S * plan.symbol_rate_hz).bit_length())
    period = min(period, longest_period(rig.bench))
    most_dbfs = float(np.clip(_AMBIENT_DBFS[0] + db(plan.sample_rate_hz / 4e6), *_AMBIENT_DBFS))
    for step in range(_MAX_STEPS):
        ambient = replace(noise_measurement("ambient", names, period), accept={Fault.CLIPPED: 1})
        excess_db = {n: v - most_dbfs for n, v in measure_noise(rig, ambient).level_dbfs.items()}
        names = [name for name in names if excess_db[name] > 0]
        if step:  # one loud capture may be a burst
            names = [n for n in names if rig.gains.reduce_rx_gain(n, excess_db[n], passing=True)]
        if not names:
            return


def start_adding_noise(rig: Rig) -> None:
    """Measure every receiver's floor, and raise it by the bench's `added_noise_db` from now on."""
    rig.nodes.require(3, "--added-noise-db")
    measurement = noise_measurement("floor", list(rig.gains), longest_period(rig.bench))
    floors = measure_noise(rig, replace(measurement, accept={Fault.BURST: 1}))
    for name, floor in floors.estimates.items():
        gain_db = floors.step.weights[name].rx_gain_db[0]
        rig.background.raise_floor(name, gain_db, floor.power, rig.bench.experiment.added_noise_db)


def range_pilots(rig: Rig, sender: str, listeners: Sequence[str], target_db: float) -> None:
    """Set a radio's pilots some way over the target SINR, and its listeners' gains to suit."""
    gains, own = rig.gains, rig.bench.partners(sender)
    least_dbm, most_dbm = gains[sender].pilot_range_dbm
    if (pinned_dbm := gains[sender].pinned_pilot_dbm) is not None:
        least_dbm = most_dbm = float(np.clip(pinned_dbm, least_dbm, most_dbm))
    power_dbm = float(np.clip(gains[sender].pilot_dbm, least_dbm, most_dbm))
    gains.set_pilot(sender, power_dbm)
    raised, misses = False, 0
    for _ in range(_MAX_STEPS):
        # Against clipping, less power costs nothing, where less receive gain costs noise.
        can_fall = not raised and power_dbm > least_dbm
        pilots = pilot_measurement(rig, "ranging", sender, listeners, _PERIOD)
        accept = {**_ACCEPT, Fault.CLIPPED: TRIES[Fault.CLIPPED]} if can_fall else _ACCEPT
        taken, links = measure_links(rig, replace(pilots, accept=accept))
        found = {} if taken.clipped else links.responses
        level_dbfs = {name: float(db(response.signal.max())) for name, response in found.items()}
        if taken.clipped:
            change_db, settled = -_BLIND_STEP_DB * can_fall, False
        elif missing := [name for name in own if name not in found]:
            misses += power_dbm >= most_dbm
            if misses == _MISSES_AT_CEILING:
                raise pilot_not_found(rig, sender, missing[0], most_dbm)
            change_db, settled = _BLIND_STEP_DB, False
        else:
            snr_db = float(db(min(found[name].snr for name in own)))
            # Added noise hides what as much less receive gain costs.
            headroom_db = (
                RANGED_DBFS - max(level_dbfs.values()) + rig.bench.experiment.added_noise_db
            )
            change_db = _best_change_db(snr_db, target_db, headroom_db)
            settled = snr_db < _READABLE_SNR_DB or change_db > -3 or power_dbm <= least_dbm
        before_dbm = power_dbm
        power_dbm = float(np.clip(power_dbm + change_db, least_dbm, most_dbm))
        gains.set_pilot(sender, power_dbm)
        raised |= power_dbm > before_dbm
        for name, level in level_dbfs.items():
            gains.reduce_rx_gain(name, level + power_dbm - before_dbm - RANGED_DBFS - 0.5)
        if settled:
            return
    raise RadioError(
        f'the levels of radio "{sender}" did not settle in {_MAX_STEPS} tries. Look for dropped '
        "samples, a loose cable or a strong interferer, and try another carrier."
    )


def _best_change_db(snr_db: float, target_db: float, headroom_db: float) -> float:
    """Lower receive gain costs noise, so that is paid only to reach the least useful SNR."""
    wanted_db, least_db = max(20, target_db + 10), max(8, target_db + 3)
    return max(min(wanted_db - snr_db, headroom_db), min(least_db, 27) - snr_db)


class Sounder:
    """Sounds a bench. With `own_links_only`, no other cell listens while a radio sends pilots."""

    def __init__(self, rig: Rig, *, own_links_only: bool = False) -> None:
        sounds_downlink = own_links_only or rig.bench.experiment.downlink == "sounded"
        self.reciprocal = None if sounds_downlink else ReciprocalEstimator(rig)
        self._rig, self._own_links_only = rig, own_links_only
        self._sounded: dict[Direction, tuple[Sounding, list[float]]] = {}  # and the receive gains

    @property
    def latest(self) -> dict[Direction, Sounding]:
        """Each direction's sounding, for as long as its gains are those that it was taken at."""
        sounded = self._sounded.items()
        return {d: sounding for d, (sounding, gains) in sounded if gains == self._rx_gains_db(d)}

    def refresh(self, directions: Sequence[Direction]) -> None:
        """Synchronise the radios, then sound these directions."""
        with self._rig.stage("synchronise", "Finding the radios' offsets"):
            if not self.latest:
                range_ambient(self._rig)
            if self._rig.bench.experiment.added_noise_db and not self._rig.background.adds_noise:
                start_adding_noise(self._rig)
            synchronise(self._rig)
        for direction in DIRECTIONS if self.reciprocal else directions:
            self.sound(direction)

    def sound(self, direction: Direction) -> None:
        """Range one direction's gains, then measure its noise and its channel under them."""
        rig, bench = self._rig, self._rig.bench
        targets_db = bench.target_db
        target_db = _UNKNOWN_TARGET_DB if targets_db is None else float(targets_db.max())
        self._sounded.pop(direction, None)
        rig.gains.restore(bench.receivers(direction))
        with rig.stage("range", f"Ranging the {direction} gains"):
            for sender in bench.transmitters(direction):
                range_pilots(rig, sender, self._listeners(direction, sender), target_db)
        what = "each cell's own" if self._own_links_only else "the"
        with rig.stage("sound", f"Sounding {what} {direction}"):
            sounding = self._sound_without_overload(direction)
            if covered := rig.background.quieter.intersection(bench.receivers(direction)):
                for name in covered:
                    rig.retakes[name][Fault.BURST] += 1
                sounding = self._sound_without_overload(direction)
        rig.gains.note_noise(sounding.noise)
        self._sounded[direction] = sounding, self._rx_gains_db(direction)

    def adjust_gains(self, beams: Beams) -> bool:
        """Move any gains that these beams do not fit, and return whether that voids a sounding."""
        gains, sounding = self._rig.gains, self.latest[beams.direction]
        moved = gains.fit_transmitters(transmit_power_mw(self._rig.bench, beams))
        if not sounding.own_links_only:
            moved |= gains.fit_receivers(self._arriving_dbfs(sounding, beams))
        if moved:
            del self._sounded[beams.direction]
        return moved

    def _rx_gains_db(self, direction: Direction) -> list[float]:
        return [self._rig.gains[name].rx_gain_db for name in self._rig.bench.receivers(direction)]

    def _listeners(self, direction: Direction, sender: str) -> Sequence[str]:
        bench = self._rig.bench
        return bench.partners(sender) if self._own_links_only else bench.receivers(direction)

    def _sound_without_overload(self, direction: Direction) -> Sounding:
        while (sounding := self._sound_at_present_gains(direction)) is None:
            pass  # each overload lowers a gain, so this ends
        return sounding

    def _sound_at_present_gains(self, direction: Direction) -> Sounding | None:
        """None if a receiver was overloaded, which voids all that it has measured."""
        rig, bench = self._rig, self._rig.bench
        if self.reciprocal and direction == "downlink":
            self.reciprocal.update_ratios(self.latest["uplink"])
            noise = self._measure_noise(direction)
            return self.reciprocal.downlink(self.latest["uplink"], noise) if noise else None
        if (noise := self._measure_noise(direction)) is None:
            return None
        quantized = bench.receivers("uplink") if bench.experiment.sounding == "quantized" else ()
        senders = []
        cfos: list[LinkCfo] = []
        for sender in bench.transmitters(direction):
            pilots = pilot_measurement(
                rig,
                f"{direction}-pilots",
                sender,
                self._listeners(direction, sender),
                bench.experiment.pilot_symbols,
                quantized=quantized,
                noise=noise,
            )
            taken, links = measure_links(rig, replace(pilots, resynchronise=synchronise))
            if taken.clipped:
                return None
            senders.append(links)
            cfos = [*(() if taken.resynchronised else cfos), *links.cfos]
        correct_offsets(rig, cfos)
        return assemble_sounding(
            bench, direction, noise, senders, own_links_only=self._own_links_only
        )

    def _measure_noise(self, direction: Direction) -> Noise | None:
        bench = self._rig.bench
        period = min(
            bench.experiment.symbols or _NOISE_SYMBOLS, _NOISE_SYMBOLS, bench.most_symbols()
        )
        measurement = noise_measurement(
            f"{direction}-noise", bench.receivers(direction), period, bench.plan.band
        )
        if (taken := measure_noise(self._rig, measurement)).clipped:
            return None
        for name, floor in taken.estimates.items():
            if not floor.power.all():
                raise RadioError(
                    f'radio "{name}": antenna {floor.power.argmin()} delivers constant samples, '
                    "not even noise. Power-cycle the radio, and check it with `testbed doctor`."
                )
        return collect_noise(taken.step, taken.estimates)

    def _arriving_dbfs(self, sounding: Sounding, beams: Beams) -> dict[str, float]:
        """The level that these beams will give at each receiver's loudest antenna."""
        bench = self._rig.bench
        if beams.direction == "uplink":
            over_noise = (np.abs(sounding.terms) ** 2).sum(axis=3) @ beams.power_mw
            if sounding.band.wideband:
                over_noise = (np.abs(sounding.H) ** 2 * beams.density_mw).sum(axis=2).mean(axis=2)
        else:
            prediction = predict(bench, sounding, beams)
            sent = prediction.signal + prediction.impairment - prediction.noise
            over_noise = sent.mean(axis=1, keepdims=True)
        # The noise was measured in the signal's band, and the radio's own ADC sees all of it.
        return {
            name: float(db((noise * (snr[: len(noise)] + bench.plan.oversampling)).max()))
            for (name, noise), snr in zip(sounding.noise.power.items(), over_noise, strict=True)
        }
