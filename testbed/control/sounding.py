"""Sounding: each direction's noise and channel, under the gains that ranging has set.

All of a direction's senders send their pilots at once, unless one would drown another.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from weakref import WeakSet

import numpy as np

from testbed.analysis.cfo import LinkCfo, cfo_ppm
from testbed.analysis.channel import (
    LinkEstimates,
    as_pilots,
    assemble_sounding,
    collect_noise,
    estimate_channel,
    pilot_estimators,
)
from testbed.analysis.near_far import PRECISE, separate
from testbed.analysis.outcome import Outcome
from testbed.analysis.planning import transmit_power_mw
from testbed.analysis.prediction import predict
from testbed.analysis.retakes import TRIES, observe_all
from testbed.control.measurement import (
    measure_links,
    measure_noise,
    noise_measurement,
    pilot_groups,
    pilot_measurement,
)
from testbed.control.ranging import range_ambient, range_pilots, start_adding_noise
from testbed.control.reciprocity import ReciprocalEstimator
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets, synchronise
from testbed.errors import RadioError
from testbed.model.arrays import db
from testbed.model.network import DIRECTIONS, Beams, Direction, Noise, Sounding
from testbed.model.results import Fault
from testbed.records.steps import Step

_NOISE_SYMBOLS = 32768
_UNKNOWN_TARGET_DB = 10.0  # to range for, before the largest target is known
_SURELY_HEARD = 1000.0  # a link's SINR added up over its pilots: 15 dB over what is found

Links = dict[str, LinkEstimates]  # by sender


@dataclass(frozen=True, eq=False)
class _Held:
    """A direction's sounding, and what it was taken under."""

    sounding: Sounding
    rx_gains_db: list[float]
    links: Links  # as they were just after ranging. A reciprocal downlink has none


class Sounder:
    """Sounds a bench. With `own_links_only`, one radio sends at a time, to its own cell."""

    def __init__(self, rig: Rig, *, own_links_only: bool = False) -> None:
        sounds_downlink = own_links_only or rig.bench.experiment.downlink == "sounded"
        self.reciprocal = None if sounds_downlink else ReciprocalEstimator(rig)
        self._rig, self._own_links_only = rig, own_links_only
        self._held: dict[Direction, _Held] = {}
        self._groups: dict[Direction, list[list[str]]] = {}  # that send their pilots together
        self._outdated: WeakSet[Sounding] = WeakSet()
        self._fitted: tuple[Outcome, Sounding | None] | None = None  # the latest data, as pilots
        self._synchronised_in = 0  # the round

    @property
    def latest(self) -> dict[Direction, Sounding]:
        """Each direction's sounding, for as long as its gains are those that it was taken at."""
        held = self._held.items()
        return {d: each.sounding for d, each in held if each.rx_gains_db == self._rx_gains_db(d)}

    @property
    def downlink_lags(self) -> bool:
        """Whether a reciprocal downlink rests on an older sounding than the uplink does."""
        steps = [self.latest[d].pilot_steps for d in DIRECTIONS if d in self.latest]
        return bool(self.reciprocal) and len(steps) == 2 and max(steps[1]) < max(steps[0])

    def outdate(self, sounding: Sounding) -> None:
        """Have a sounding's direction refreshed before it is next solved."""
        self._outdated.add(sounding)

    def forget(self) -> None:
        """Drop both soundings."""
        self._held.clear()

    def is_stale(self, direction: Direction) -> bool:
        """Return whether a direction has to be refreshed."""
        rig, receivers = self._rig, self._rig.bench.receivers(direction)
        return (
            direction not in self.latest
            or self.latest[direction] in self._outdated
            or not rig.background.quieter.isdisjoint(receivers)
            or any(map(rig.gains.restorable_db, receivers))
        )

    def synchronise(self) -> None:
        """Bring the radios onto one carrier. The first time, also look at what is on the air."""
        rig = self._rig
        with rig.stage("synchronise", "Finding the radios' offsets"):
            if not self.latest:
                range_ambient(rig)
            if rig.bench.experiment.added_noise_db and not rig.background.adds_noise:
                start_adding_noise(rig)
            synchronise(rig)
        self._synchronised_in = rig.round

    def refresh(self, directions: Sequence[Direction]) -> None:
        """Synchronise the radios, unless this round has, and sound these directions in full."""
        if directions and self._synchronised_in != self._rig.round:
            self.synchronise()
        for direction in directions:
            self.sound(direction)

    def sound(self, direction: Direction) -> None:
        """Range one direction's gains, then measure its noise and its channel under them."""
        rig, bench = self._rig, self._rig.bench
        if self._is_derived(direction) and "uplink" not in self.latest:
            self.sound("uplink")
        targets_db = bench.target_db
        target_db = _UNKNOWN_TARGET_DB if targets_db is None else float(targets_db.max())
        self._held.pop(direction, None)
        rig.gains.restore(bench.receivers(direction))
        self._groups[direction] = pilot_groups(rig, bench.transmitters(direction))
        with rig.stage("range", f"Ranging the {direction} gains"):
            for group in self._groups[direction]:
                range_pilots(rig, group, self._receivers(direction, group), target_db)
        with self._sounding(direction):
            sounding = self._sound_without_overload(direction)
            if covered := rig.background.quieter.intersection(bench.receivers(direction)):
                for name in covered:
                    rig.retakes[name][Fault.BURST] += 1
                sounding = self._sound_without_overload(direction)
        rig.gains.note_noise(sounding.noise)

    def follow(self, direction: Direction, data: Outcome | None) -> Sounding | None:
        """Sound the channel alone, under the gains and the noise of the latest sounding.

        An uplink measurement of known `data` takes the place of pilots. Returns None if the levels
        or the carriers have moved too far for that.
        """
        held = self._held[direction]
        with self._sounding(direction):
            if self._is_derived(direction):
                assert self.reciprocal is not None
                if "uplink" not in self.latest:
                    return None
                uplink = (data and self._from_data(data)) or self.latest["uplink"]
                self.reciprocal.update_ratios(uplink)
                return self._hold(
                    direction, self.reciprocal.downlink(uplink, held.sounding.noise), {}
                )
            if data and (sounding := self._from_data(data)):
                return self._hold(direction, sounding, held.links)
            found = self._send_pilots(direction, held.sounding.noise, following=True)
            if found and self._still_heard(held.links, found[1]):
                return self._hold(direction, found[0], held.links)
        return None

    def notes(self) -> list[str]:
        """Say where the senders had to take turns."""
        return [
            f"some of the {direction}'s pilots would drown others, so they are sent in "
            f"{len(groups)} groups. The first try, with all at once, is not used."
            for direction, groups in self._groups.items()
            if len(groups) > len(pilot_groups(self._rig, self._rig.bench.transmitters(direction)))
        ]

    def adjust_gains(self, beams: Beams) -> bool:
        """Move any gains that these beams do not fit, and return whether that voids a sounding."""
        gains, sounding = self._rig.gains, self.latest[beams.direction]
        moved = gains.fit_transmitters(transmit_power_mw(self._rig.bench, beams))
        if not sounding.own_links_only:
            moved |= gains.fit_receivers(self._arriving_dbfs(sounding, beams))
        if moved:
            del self._held[beams.direction]
        return moved

    def headroom_db(self, beams: Beams) -> float:
        """Return by how much these beams' powers could rise under the sounding's gains."""
        sent_mw, sounding = transmit_power_mw(self._rig.bench, beams), self.latest[beams.direction]
        return self._rig.gains.headroom_db(sent_mw, self._arriving_dbfs(sounding, beams))

    def _sounding(self, direction: Direction) -> AbstractContextManager[None]:
        what = "each cell's own" if self._own_links_only else "the"
        return self._rig.stage("sound", f"Sounding {what} {direction}")

    def _is_derived(self, direction: Direction) -> bool:
        return direction == "downlink" and self.reciprocal is not None

    def _hold(self, direction: Direction, sounding: Sounding, links: Links) -> Sounding:
        self._held[direction] = _Held(sounding, self._rx_gains_db(direction), links)
        return sounding

    def _rx_gains_db(self, direction: Direction) -> list[float]:
        return [self._rig.gains[name].rx_gain_db for name in self._rig.bench.receivers(direction)]

    def _receivers(self, direction: Direction, group: Sequence[str]) -> Sequence[str]:
        bench = self._rig.bench
        return bench.partners(group[0]) if self._own_links_only else bench.receivers(direction)

    def _sound_without_overload(self, direction: Direction) -> Sounding:
        """An overload voids all that its receiver has measured. Each lowers a gain, so it ends."""
        while True:
            if self._is_derived(direction):
                assert self.reciprocal is not None
                self.reciprocal.update_ratios(uplink := self.latest["uplink"])
                if noise := self._measure_noise(direction):
                    return self._hold(direction, self.reciprocal.downlink(uplink, noise), {})
            elif (noise := self._measure_noise(direction)) and (
                found := self._send_pilots(direction, noise)
            ):
                return self._hold(direction, *found)

    def _send_pilots(
        self, direction: Direction, noise: Noise, *, following: bool = False
    ) -> tuple[Sounding, Links] | None:
        """None if a receiver was overloaded or, when `following`, a link within a cell is lost."""
        rig, bench = self._rig, self._rig.bench
        quantized = bench.receivers("uplink") if bench.experiment.sounding == "quantized" else ()
        links: Links = {}
        cfos: list[LinkCfo] = []
        groups, index = self._groups[direction], 0
        while index < len(groups):
            group = groups[index]
            pilots = pilot_measurement(
                rig,
                f"{direction}-pilots",
                group,
                self._receivers(direction, group),
                bench.experiment.pilot_symbols,
                quantized=quantized,
                noise=noise,
            )
            if following:  # ranging and beacons are better cures than less gain and more tries
                pilots = replace(
                    pilots, accept={Fault.CLIPPED: TRIES[Fault.CLIPPED], Fault.LOST: 1}
                )
            else:  # in company, a pilot that is lost may only be drowned
                accept = {Fault.LOST: TRIES[Fault.LOST]} if group[1:] else {}
                pilots = replace(pilots, accept=accept, resynchronise=synchronise)
            taken, found = measure_links(rig, pilots)
            estimators = pilot_estimators(bench, taken.estimates, noise, taken.step.weights)
            lost = any(e.fault(taken.estimates[n]) is Fault.LOST for n, e in estimators.items())
            if taken.clipped or (following and lost):
                return None
            parts = separate(group, estimators, taken.estimates, taken.step.period)
            groups[index : index + 1] = parts
            if len(parts) == 1:
                links |= found
                new = (cfo for each in found.values() for cfo in each.cfos)
                cfos, index = [*(() if taken.resynchronised else cfos), *new], index + 1
        correct_offsets(rig, cfos)
        sounding = assemble_sounding(
            bench, direction, noise, links, own_links_only=self._own_links_only
        )
        return sounding, links

    def _from_data(self, data: Outcome) -> Sounding | None:
        """The uplink's channel from a measurement, unless a link is not found in it."""
        rig, bench, noise = self._rig, self._rig.bench, data.sounding.noise
        if self._fitted is None or self._fitted[0] is not data:
            step = as_pilots(bench, data.step)
            estimators = pilot_estimators(bench, step.captures, noise, step.weights)
            seen = observe_all(estimators, step.captures)
            sounding = None
            if not any(each.fault for each in seen.values()):
                full_scale_dbm = {name: rig.gains[name].full_scale_dbm for name in step.senders}
                fits = {name: each.estimate for name, each in seen.items()}
                links = estimate_channel(step, full_scale_dbm, fits, data.time_s)
                sounding = assemble_sounding(bench, "uplink", noise, links)
                correct_offsets(rig, self._moved_since(step, links))
            self._fitted = data, sounding
        return self._fitted[1]

    def _moved_since(self, step: Step, links: Links) -> list[LinkCfo]:
        """The CFOs of an earlier step, less what the offsets have taken up since."""
        plan, now_ppm = self._rig.bench.plan, self._rig.offsets_ppm
        moved = {name: now_ppm[name] - each.offset_ppm for name, each in step.weights.items()}
        return [
            replace(
                link, cfo=link.cfo - (moved[link.sender] - moved[link.receiver]) / cfo_ppm(plan, 1)
            )
            for each in links.values()
            for link in each.cfos
        ]

    def _still_heard(self, before: Links, now: Links) -> bool:
        """Whether no clear link has vanished, and none within a cell has faded too far."""
        for sender, links in before.items():
            snrs = {link.receiver: link.snr for link in now[sender].cfos}
            for link in links.cfos:
                own = link.receiver in self._rig.bench.partners(sender)
                least = min(PRECISE / 2, link.snr / 4) if own else link.snr > _SURELY_HEARD
                if snrs.get(link.receiver, 0) < least:
                    return False
        return True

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
            over_noise = (np.abs(sounding.coefficients) ** 2).sum(axis=3) @ beams.power_mw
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
