"""A run's downlink channel from its uplink sounding, as in the paper."""

from typing import Any

import numpy as np

from testbed.analysis.channel import Sounding
from testbed.analysis.reciprocity import (
    Exchange,
    Ratios,
    fit_ratios,
    from_polar,
    mirrored,
    polar,
    unwhitened,
)
from testbed.calibration.findings import DB_PER_NEPER, rms
from testbed.calibration.probing import probe_all
from testbed.calibration.reciprocity import (
    carried_ratio,
    exchange,
    nominal_ratios,
)
from testbed.control.rig import Rig
from testbed.control.sounding import measure_noise
from testbed.model.arrays import Real
from testbed.model.stored import plain

# Beyond these, in nepers or radians and in standard errors, a record no longer fits its radios.
_DISAGREEMENT = np.radians(2.5)
_SIGNIFICANT = 3.0
# Ranging again nudges the attenuators. Within this of their gains, measured ratios still hold.
_SAME_GAINS_DB = 0.8


class Mirror:
    """It lasts for one tuning of the radios, as the phase between two chips does."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._stored = {key: plain(record.values) for key, record in rig.calibration.items()}
        self._trusted = all(("reciprocity", name) in self._stored for name in rig.levels)
        self._chips: Ratios | None = None
        self._measured: tuple[Real, Ratios] | None = None
        self.notes: list[str] = []
        self.record: dict[str, Any] = {}  # all that a replay needs, for the latest sounding

    def sound(self, uplink: Sounding) -> Sounding:
        """Both directions' gains have to be set, and the uplink's be those of its sounding."""
        source, ratios = self._ratios(uplink)
        stored = {name: polar(ratio) for name, ratio in ratios.items()}
        self.record = {"source": source, "uplink_noise": uplink.noise.step, "ratios": stored}
        noise = measure_noise(self._rig, "downlink")
        return mirrored(self._rig.bench, uplink, recorded_ratios(self.record), noise)

    def _ratios(self, uplink: Sounding) -> tuple[str, Ratios]:
        rig = self._rig
        if rig.bench.experiment.downlink == "uncalibrated":
            return "nominal", nominal_ratios(rig)
        if self._trusted and (ratios := self._from_records(uplink)):
            return "records", ratios
        gains = np.array([(level.rx_gain_db, level.tx_gain_db) for level in rig.levels.values()])
        if self._measured is None or abs(gains - self._measured[0]).max() > _SAME_GAINS_DB:
            rig.say("Measuring the chains' ratios")
            both = exchange(rig, "reciprocity", rig.bench.experiment.pilot_symbols)
            self._measured = gains, fit_ratios(rig.bench, both, nominal_ratios(rig)).ratios
        return "measured", self._measured[1]

    def _from_records(self, uplink: Sounding) -> Ratios | None:
        ratios = {}
        for name, level in self._rig.levels.items():
            if (ratio := carried_ratio(level, self._stored)) is None:
                self._note(f'the records of radio "{name}" do not reach the gains that it needs')
                return None
            ratios[name] = ratio
        if self._chips is None:
            self._chips = self._align_chips(uplink, ratios)
        turns = self._chips
        return (
            {n: ratio * turns.get(n, 1) for n, ratio in ratios.items()} if self._trusted else None
        )

    def _align_chips(self, uplink: Sounding, ratios: Ratios) -> Ratios:
        """The turn of each antenna's chip since the record. The same pilots test the record."""
        rig, bench = self._rig, self._rig.bench
        chips = {
            s.name: np.arange(s.channels) * s.profile.chips // s.profile.channels
            for s in bench.stations
        }
        split = [name for name, chip in chips.items() if chip.any()]
        if not split:
            return {}
        downlink = probe_all(rig, "chips", "downlink", bench.experiment.pilot_symbols, split)
        both, turns = Exchange.of(unwhitened(bench, uplink), downlink), {}
        left = both.over(bench, ratios)
        phasors = left.weight * np.exp(1j * np.angle(left.quotient))
        for (name, chip), links in zip(chips.items(), phasors, strict=True):
            sums = np.array([links[chip == each].sum(axis=0) for each in np.unique(chip)])
            turns[name] = np.exp(1j * np.angle(sums @ sums[0].conj()))[chip]
        left = both.over(bench, {n: ratio * turns.get(n, 1) for n, ratio in ratios.items()})
        gain_db, phase_deg = left.errors()
        errors = np.hypot(gain_db / DB_PER_NEPER, np.radians(phase_deg))
        for name, error, weight in zip(chips, errors, left.weight, strict=True):
            if weight.any():
                by_noise = np.sqrt(2 / weight[weight > 0].mean())
                if rms(error, weight) > max(_DISAGREEMENT, _SIGNIFICANT * by_noise):
                    self._trusted = False
                    self._note(f'station "{name}" no longer agrees with its reciprocity record')
        return turns

    def _note(self, why: str) -> None:
        if (note := f"{why}, so the run measured the ratios itself.") not in self.notes:
            self.notes.append(note)


def recorded_ratios(record: dict[str, Any]) -> Ratios:
    return {name: from_polar(stored) for name, stored in record["ratios"].items()}
