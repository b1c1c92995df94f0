"""Sounding: each direction's noise and channel, under the gains that level setting has chosen.

All of a direction's senders send their pilots at once, unless one would drown another.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from weakref import WeakSet

from testbed.analysis.cfo import LinkCfo, cfo_ppm
from testbed.analysis.channel import (
    LinkEstimates,
    assemble_channel,
    collect_noise,
    fit_links,
    pilot_estimators,
    received_again,
)
from testbed.analysis.link import Link, by_station
from testbed.analysis.near_far import PRECISE, separate
from testbed.analysis.outcome import Outcome
from testbed.analysis.retakes import TRIES
from testbed.bench.trial import ResolvedTrial
from testbed.control.level_setting import set_ambient_levels, set_pilot_levels, start_adding_noise
from testbed.control.measurement import (
    measure_links,
    measure_noise,
    noise_measurement,
    pilot_groups,
    pilot_measurement,
)
from testbed.control.reciprocity import ReciprocalEstimator
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets, synchronise
from testbed.dsp.converters import Converter
from testbed.errors import RadioError
from testbed.model.arrays import db
from testbed.model.network import DIRECTIONS, ChannelState, Direction, Noise
from testbed.model.results import Fault
from testbed.records.steps import Step

_NOISE_SYMBOLS = 32768
_USUAL_TARGET_DB = 10.0  # pilots are 20 dB over the noise for any target up to this, or for "max"
_SAME_LEVELS_DB = 6.0  # gains serve trials whose targets or powers differ by no more than this
_SURELY_HEARD = 1000.0  # a link's SINR summed over its pilots: 15 dB over the least that is found

Links = dict[str, LinkEstimates]  # by sender


@dataclass(frozen=True, eq=False)
class _Held:
    """A direction's sounding, and what it was taken under."""

    channel: ChannelState
    converters: tuple[Converter, ...]  # those that its pilots passed
    rx_gains_db: list[float]
    links: Links  # as they were just after level setting; a reciprocal downlink has none


class Sounder:
    """Sounds a bench for `trial`, which sets the pilots' converters and levels.

    For the distributed method, one radio sends at a time, and only its own cell listens.
    """

    def __init__(self, rig: Rig, trial: ResolvedTrial) -> None:
        self.trial = trial
        self.has_sounded = False  # since the last round was recorded
        self._rig, self._own_links_only = rig, trial.distributed
        sounds_downlink = trial.distributed or rig.setup.experiment.downlink == "sounded"
        self.reciprocal = None if sounds_downlink else ReciprocalEstimator(rig)
        self._held: dict[Direction, _Held] = {}
        self._groups: dict[Direction, list[list[str]]] = {}  # senders whose pilots go out together
        self._pilot_target_db: dict[Direction, float] = {}  # the target that the levels are for
        self._gains_moved_for: dict[Direction, Link] = {}  # a link that needed unusual gains
        self._outdated: WeakSet[ChannelState] = WeakSet()
        self._fitted: tuple[Outcome, ChannelState | None] | None = None  # the last data, as pilots
        self._synchronised_in = 0  # the cycle

    @property
    def latest(self) -> dict[Direction, ChannelState]:
        """Each direction's sounding, for as long as the receive gains have not moved since."""
        held = self._held.items()
        return {d: each.channel for d, each in held if each.rx_gains_db == self._rx_gains_db(d)}

    @property
    def gains_held(self) -> bool:
        """Whether both directions were sounded under the gains that the radios have now."""
        return len(self.latest) == len(DIRECTIONS)

    def outdate(self, channel: ChannelState) -> None:
        """Have a direction sounded in full before it is next solved."""
        self._outdated.add(channel)

    def forget(self) -> None:
        """Drop both soundings."""
        self._held.clear()

    def is_stale(self, direction: Direction) -> bool:
        """Return whether a direction has to be sounded in full."""
        rig, receivers = self._rig, self._rig.setup.receivers(direction)
        if direction not in self.latest or self.latest[direction] in self._outdated:
            return True
        pilots_suit_db = max(self._pilot_target_db[direction], _USUAL_TARGET_DB) + _SAME_LEVELS_DB
        return (
            self._target_db > pilots_suit_db
            or not rig.background.quieter.isdisjoint(receivers)
            or any(map(rig.gains.restorable_db, receivers))
        )

    def needs_pilots(self, direction: Direction) -> bool:
        """Return whether a direction's gains and noise hold, but its channel has to be renewed.

        That is so if its pilots passed other converters than the trial's, or if it is a reciprocal
        downlink that rests on an older sounding than the uplink does.
        """
        held = self._held[direction]
        if self._is_derived(direction) and "uplink" in self.latest:
            return max(held.channel.pilot_steps) < max(self.latest["uplink"].pilot_steps)
        return held.converters != self.trial.pilot_converters(direction)

    def synchronise(self) -> None:
        """Bring the radios onto one carrier. The first time, also look at what is on the air."""
        rig = self._rig
        with rig.stage("synchronise", "Finding the radios' offsets"):
            if not self.latest:
                set_ambient_levels(rig)
                rig.gains.note_ambient()
            if rig.setup.experiment.added_noise_db and not rig.background.adds_noise:
                start_adding_noise(rig)
            synchronise(rig)
        self._synchronised_in = rig.cycle

    def refresh(self, directions: Sequence[Direction]) -> None:
        """Synchronise the radios, unless this cycle has, and sound these directions in full."""
        if directions and self._synchronised_in != self._rig.cycle:
            self.synchronise()
        for direction in directions:
            self.sound(direction)

    def sound(self, direction: Direction) -> None:
        """Set one direction's levels, then measure its noise and its channel under them."""
        rig, setup = self._rig, self._rig.setup
        if self._is_derived(direction) and "uplink" not in self.latest:
            self.sound("uplink")
        self._held.pop(direction, None)
        rig.gains.restore(setup.receivers(direction))
        self._groups[direction] = pilot_groups(rig, setup.transmitters(direction))
        self._pilot_target_db[direction] = self._target_db
        # Records and monitors know level setting by these words.
        with rig.stage("range", f"Ranging the {direction} gains"):
            for group in self._groups[direction]:
                set_pilot_levels(rig, group, self._receivers(direction, group), self._target_db)
        with self._sounding(direction):
            channel = self._sound_without_overload(direction)
            if covered := rig.background.quieter.intersection(setup.receivers(direction)):
                # The pilots have shown that a burst covered the noise measurement.
                for name in covered:
                    rig.retakes[name][Fault.BURST] += 1
                channel = self._sound_without_overload(direction)
        rig.gains.note_noise(channel.noise)

    def follow(self, direction: Direction, data: Outcome | None) -> ChannelState | None:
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
                return self._hold(self.reciprocal.downlink(uplink, held.channel.noise), {})
            if data and (channel := self._from_data(data)):
                return self._hold(channel, held.links)
            found = self._send_pilots(direction, held.channel.noise, following=True)
            if found and self._still_heard(held.links, found[1]):
                return self._hold(found[0], held.links)
        return None

    def fit(self, links: Sequence[Link]) -> bool:
        """Move any gains that these links do not fit, and return whether that voids the sounding.

        Gains that were moved for another trial go back first, if its power was far from theirs.
        Otherwise a trial's power would depend on what was tried before it.
        """
        gains, loudest = self._rig.gains, max(links, key=lambda link: link.total_mw)
        direction = loudest.direction
        earlier = self._gains_moved_for.get(direction, loudest)
        same_trial = earlier.trial in [link.trial for link in links]
        if not same_trial and abs(db(loudest.total_mw) - db(earlier.total_mw)) > _SAME_LEVELS_DB:
            gains.release(direction)
            del self._gains_moved_for[direction], self._held[direction]
            return True
        moved = False
        for link in links:
            moved = gains.fit_transmitters(link.radiated_mw())
            moved |= gains.fit_receivers(link.arriving_dbfs())
            if moved:
                del self._held[direction]
                break
        if moved or (earlier is loudest and self._pilot_target_db[direction] > _USUAL_TARGET_DB):
            self._gains_moved_for[direction] = loudest
        return moved

    def notes(self) -> list[str]:
        """Say where the senders had to take turns."""
        return [
            f"some of the {direction}'s pilots would drown others, so they are sent in "
            f"{len(groups)} groups. The first try, with all at once, is not used."
            for direction, groups in self._groups.items()
            if len(groups) > len(pilot_groups(self._rig, self._rig.setup.transmitters(direction)))
        ]

    @property
    def _target_db(self) -> float:
        """The highest SINR that the trial asks for, as far as that is known."""
        return max(self.trial.conditions.target_db or [_USUAL_TARGET_DB])

    def _sounding(self, direction: Direction) -> AbstractContextManager[None]:
        self.has_sounded = True
        what = "each cell's own" if self._own_links_only else "the"
        return self._rig.stage("sound", f"Sounding {what} {direction}")

    def _is_derived(self, direction: Direction) -> bool:
        return direction == "downlink" and self.reciprocal is not None

    def _hold(self, channel: ChannelState, links: Links) -> ChannelState:
        direction = channel.direction
        converters = self.trial.pilot_converters(direction)
        self._held[direction] = _Held(channel, converters, self._rx_gains_db(direction), links)
        return channel

    def _rx_gains_db(self, direction: Direction) -> list[float]:
        return [self._rig.gains[name].rx_gain_db for name in self._rig.setup.receivers(direction)]

    def _receivers(self, direction: Direction, group: Sequence[str]) -> Sequence[str]:
        setup = self._rig.setup
        return setup.partners(group[0]) if self._own_links_only else setup.receivers(direction)

    def _sound_without_overload(self, direction: Direction) -> ChannelState:
        """Measure the noise and the channel, starting over whenever a receiver is overloaded.

        Each overload lowers a gain, so this ends.
        """
        while True:
            if self._is_derived(direction):
                assert self.reciprocal is not None
                uplink = self.latest["uplink"]
                self.reciprocal.update_ratios(uplink)
                if noise := self._measure_noise(direction):
                    return self._hold(self.reciprocal.downlink(uplink, noise), {})
            else:
                noise = self._measure_noise(direction)
                if noise and (found := self._send_pilots(direction, noise)):
                    return self._hold(*found)

    def _send_pilots(
        self, direction: Direction, noise: Noise, *, following: bool = False
    ) -> tuple[ChannelState, Links] | None:
        """Send every group's pilots, splitting a group in which one sender drowns another.

        Returns None if a receiver was overloaded or, when `following`, a cell's own link is lost.
        """
        rig, setup = self._rig, self._rig.setup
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
                setup.experiment.pilot_symbols,
                converters=by_station(setup, self.trial.pilot_converters(direction)),
                noise=noise,
            )
            if following:  # new levels and beacons are better cures than less gain and more tries
                accept = {Fault.CLIPPED: TRIES[Fault.CLIPPED], Fault.LOST: 1}
                pilots = replace(pilots, accept=accept)
            else:  # a pilot that is lost among others may only be drowned by them
                accept = {Fault.LOST: TRIES[Fault.LOST]} if len(group) > 1 else {}
                pilots = replace(pilots, accept=accept, resynchronise=synchronise)
            taken, found = measure_links(rig, pilots)
            estimators = pilot_estimators(setup, taken.estimates, noise, taken.step.weights)
            lost = any(e.fault(taken.estimates[n]) is Fault.LOST for n, e in estimators.items())
            if taken.clipped or (following and lost):
                return None
            parts = separate(group, estimators, taken.estimates, taken.step.period)
            groups[index : index + 1] = parts
            if len(parts) == 1:
                links |= found
                if taken.resynchronised:
                    cfos.clear()
                cfos += [cfo for each in found.values() for cfo in each.cfos]
                index += 1
        correct_offsets(rig, cfos)
        own_only = self._own_links_only
        return assemble_channel(setup, direction, noise, links, own_links_only=own_only), links

    def _from_data(self, data: Outcome) -> ChannelState | None:
        """Return the uplink's channel from a measurement, unless a link is not found in it."""
        rig, setup, noise = self._rig, self._rig.setup, data.link.channel.noise
        converters = self.trial.pilot_converters("uplink")
        if converters != data.link.trial.pilot_converters("uplink"):
            return None
        if self._fitted is None or self._fitted[0] is not data:
            adcs = by_station(setup, converters)
            step = received_again(setup, rig.as_sounding(data.step), adcs, {})
            full_scale_dbm = {name: rig.gains[name].full_scale_dbm for name in step.senders}
            links, clean = fit_links(setup, step, noise, full_scale_dbm, data.time_s)
            self._fitted = data, assemble_channel(setup, "uplink", noise, links) if clean else None
            if clean:
                correct_offsets(rig, self._cfos_left(step, links))
        return self._fitted[1]

    def _cfos_left(self, step: Step, links: Links) -> list[LinkCfo]:
        """Return the CFOs of an earlier step, less what the offsets have taken up since."""
        plan, now_ppm = self._rig.setup.plan, self._rig.offsets_ppm
        moved = {name: now_ppm[name] - each.offset_ppm for name, each in step.weights.items()}
        return [
            replace(
                link, cfo=link.cfo - (moved[link.sender] - moved[link.receiver]) / cfo_ppm(plan, 1)
            )
            for each in links.values()
            for link in each.cfos
        ]

    def _still_heard(self, before: Links, now: Links) -> bool:
        """Return whether no clear link has vanished, and no cell's own link has faded too far."""
        for sender, links in before.items():
            snrs = {link.receiver: link.snr for link in now[sender].cfos}
            for link in links.cfos:
                snr = snrs.get(link.receiver, 0)
                if link.receiver in self._rig.setup.partners(sender):
                    faded = snr < min(PRECISE / 2, link.snr / 4)
                else:
                    faded = link.snr > _SURELY_HEARD and snr < 1
                if faded:
                    return False
        return True

    def _measure_noise(self, direction: Direction) -> Noise | None:
        """Return each receiver's noise, or None if one was overloaded."""
        setup = self._rig.setup
        longest = min(_NOISE_SYMBOLS, setup.most_symbols())
        period = min(setup.experiment.symbols or longest, longest)
        measurement = noise_measurement(
            f"{direction}-noise", setup.receivers(direction), period, setup.plan.band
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
