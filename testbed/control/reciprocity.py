"""Deriving a run's downlink channel from its uplink, through the ratios of the radios' chains."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from testbed.analysis.channel import LinkEstimates, assemble_channel
from testbed.analysis.reciprocity import (
    Exchange,
    Ratios,
    chain_change,
    fit_ratios,
    from_polar,
    reciprocal_downlink,
    to_polar,
    unwhitened,
)
from testbed.control.gain_control import Levels
from testbed.control.measurement import measure_links, pilot_groups, pilot_measurement
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets
from testbed.model.arrays import DB_PER_NEPER, Complex, Real, rms
from testbed.model.calibration import CalibrationRecord, ChainValues, ReciprocityValues
from testbed.model.network import DIRECTIONS, ChannelState, Direction, Noise
from testbed.model.results import RatioSource, ReciprocityUse

# A record no longer fits its radios once the pilots differ from it by more than both of these.
_DISAGREEMENT = np.radians(2.5)  # in nepers or radians
_SIGNIFICANT_ERRORS = 3.0  # in standard errors
# Each level setting nudges the attenuators. Measured ratios hold while no gain moves further.
_SAME_GAINS_DB = 0.8


class ReciprocalEstimator:
    """Estimates the downlink from the uplink, for one tuning of the radios.

    It takes the ratios from stored records where they hold, and otherwise measures them.
    """

    def __init__(self, rig: Rig) -> None:
        self.notes: list[str] = []
        self.used: ReciprocityUse | None = None  # the ratios behind the latest downlink
        self._rig = rig
        self._records_trusted = all(("reciprocity", name) in rig.calibration for name in rig.gains)
        self._chip_phases: Ratios | None = None
        self._measured: tuple[Real, Ratios] | None = None  # the gains, and the ratios at them

    def update_ratios(self, uplink: ChannelState) -> None:
        """Find the ratios at the present gains. `uplink` has to be sounded at those gains."""
        source, ratios = self._ratios(uplink)
        polar = {name: to_polar(ratio) for name, ratio in ratios.items()}
        self.used = ReciprocityUse(source=source, uplink_noise=uplink.noise.step, ratios=polar)

    def downlink(self, uplink: ChannelState, noise: Noise) -> ChannelState:
        """Return the downlink's channel, given the users' noise."""
        assert self.used is not None
        return reciprocal_downlink(self._rig.setup, uplink, self.used.ratios, noise)

    def _ratios(self, uplink: ChannelState) -> tuple[RatioSource, Ratios]:
        rig = self._rig
        if rig.setup.experiment.downlink == "uncalibrated":
            return "nominal", nominal_ratios(rig)
        if self._records_trusted and (ratios := self._from_records(uplink)):
            return "records", ratios
        gains = np.array([(level.rx_gain_db, level.tx_gain_db) for level in rig.gains.values()])
        if self._measured is None or abs(gains - self._measured[0]).max() > _SAME_GAINS_DB:
            rig.say("Measuring the chains' ratios")
            period = rig.setup.experiment.pilot_symbols
            exchange = exchange_pilots(rig, "reciprocity", period, at_once=True)
            self._measured = gains, fit_ratios(rig.setup, exchange, nominal_ratios(rig)).ratios
        return "measured", self._measured[1]

    def _from_records(self, uplink: ChannelState) -> Ratios | None:
        """Return the stored ratios at the present gains, or None if they cannot be used."""
        records, ratios = self._rig.calibration, {}
        for name, level in self._rig.gains.items():
            stored = records["reciprocity", name].values
            assert isinstance(stored, ReciprocityValues)
            if (ratio := ratio_at(level, stored, records)) is None:
                self._note(f'the records of radio "{name}" do not reach the gains that it needs')
                return None
            ratios[name] = ratio
        if self._chip_phases is None:
            self._chip_phases = self._align_chips(uplink, ratios)
        return _rotated(ratios, self._chip_phases) if self._records_trusted else None

    def _align_chips(self, uplink: ChannelState, ratios: Ratios) -> Ratios:
        """Measure how each antenna's chip has turned in phase since the record was made.

        The same pilots test the record, which is no longer trusted if it disagrees with them.
        """
        rig, setup = self._rig, self._rig.setup
        chips = {
            s.name: np.arange(s.channels) * s.profile.chips // s.profile.channels
            for s in setup.stations
        }
        in_turn = [[name] for name, chip in chips.items() if chip.any()]
        if not in_turn:  # no station has more than one chip
            return {}
        period = setup.experiment.pilot_symbols
        downlink = _sound_unwhitened(rig, "chips", "downlink", period, in_turn)
        exchange, rotations = Exchange.of(unwhitened(setup, uplink), downlink), {}
        residual = exchange.over(setup, ratios)
        phasors = residual.weight * np.exp(1j * np.angle(residual.quotient))
        for (name, chip), links in zip(chips.items(), phasors, strict=True):
            sums = np.array([links[: len(chip)][chip == c].sum(axis=0) for c in np.unique(chip)])
            rotations[name] = np.exp(1j * np.angle(sums @ sums[0].conj()))[chip]
        residual = exchange.over(setup, _rotated(ratios, rotations))
        gain_db, phase_deg = residual.errors()
        errors = np.hypot(gain_db / DB_PER_NEPER, np.radians(phase_deg))
        for name, error, weight in zip(chips, errors, residual.weight, strict=True):
            if weight.any():
                standard_error = np.sqrt(2 / weight[weight > 0].mean())
                if rms(error, weight) > max(_DISAGREEMENT, _SIGNIFICANT_ERRORS * standard_error):
                    self._records_trusted = False
                    self._note(f'station "{name}" no longer agrees with its reciprocity record')
        return rotations

    def _note(self, why: str) -> None:
        if (note := f"{why}, so the run measured the ratios itself.") not in self.notes:
            self.notes.append(note)


def nominal_ratios(rig: Rig) -> Ratios:
    """Return the ratios of perfect chains, at the present gains."""
    return {name: _nominal_ratio(level) for name, level in rig.gains.items()}


def ratio_at(
    level: Levels, stored: ReciprocityValues, records: Mapping[tuple[str, str], CalibrationRecord]
) -> Complex | None:
    """Return a recorded ratio at a radio's present gains, or None if its tables lack them."""

    def chain(kind: str) -> ChainValues | None:
        record = records.get((kind, level.radio.name))
        return record.values if record and isinstance(record.values, ChainValues) else None

    receive = chain_change(chain("receive"), stored.rx_gain_db, level.rx_gain_db)
    transmit = chain_change(chain("transmit"), stored.tx_gain_db, level.tx_gain_db)
    if receive is None or transmit is None:
        return None
    return from_polar(stored.gain_db, stored.phase_deg) * transmit / receive * _nominal_ratio(level)


def exchange_pilots(rig: Rig, purpose: str, period: int, *, at_once: bool = False) -> Exchange:
    """Sound every link in both directions. A station with separate antennas gets no weight.

    By default the senders take turns, so that none blurs another's weak links. Sending `at_once` is
    quicker, which suits a channel that changes.
    """
    channels = []
    for direction in DIRECTIONS:
        senders = rig.setup.transmitters(direction)
        groups = pilot_groups(rig, senders) if at_once else [[name] for name in senders]
        channels.append(_sound_unwhitened(rig, purpose, direction, period, groups))
    exchange = Exchange.of(*channels)
    shared = np.array([station.shared_antennas for station in rig.setup.stations])
    return replace(exchange, weight=exchange.weight * shared[:, None, None])


def _sound_unwhitened(
    rig: Rig, purpose: str, direction: Direction, period: int, groups: Sequence[Sequence[str]]
) -> ChannelState:
    """Sound a channel as it is at the ADCs, in fractions of full scale per √mW."""
    receivers, senders = rig.setup.receivers(direction), rig.setup.transmitters(direction)
    links = dict.fromkeys(senders, LinkEstimates(0, {}, ()))
    for group in groups:
        pilots = pilot_measurement(rig, purpose, group, receivers, period, label=purpose)
        links |= measure_links(rig, replace(pilots, hold_gains=True))[1]
    correct_offsets(rig, [cfo for each in links.values() for cfo in each.cfos])
    unit_noise = Noise(0, {name: np.ones(rig.setup.radio(name).channels) for name in receivers})
    return assemble_channel(rig.setup, direction, unit_noise, links)


def _nominal_ratio(level: Levels) -> Complex:
    rx_gain_db = level.rx_gain_db + level.filter.rx_db
    return np.asarray(10 ** (-(rx_gain_db + level.tx_offset_db) / 20) + 0j)


def _rotated(ratios: Ratios, rotations: Ratios) -> Ratios:
    return {name: ratio * rotations.get(name, 1) for name, ratio in ratios.items()}
