"""Measuring one link with full-resolution pilots, at gains that a procedure sets."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from testbed.analysis.channel import LinkEstimates, pilot_estimators
from testbed.analysis.estimators import PilotEstimator
from testbed.control.measurement import measure_links, pilot_measurement
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets
from testbed.dsp.chain import SignalPlan, Weights
from testbed.dsp.converters import Converter
from testbed.model.arrays import Complex, Real, db
from testbed.records.steps import Step

_MOST_SYMBOLS, _MOST_SYMBOLS_ALL_ANTENNAS = 2**15, 2**18
_MOST_DISTORTION = 0.1  # as a share of a compressed signal's power
_TARGET_DBFS = -17.0  # the level at which a sweep keeps the loudest receive antenna


def resolved_dbfs(plan: SignalPlan) -> float:
    """Return the level under which a radio's ADC no longer resolves its input."""
    return plan.lsb_dbfs - 2


def probe(
    rig: Rig,
    purpose: str,
    sender: str,
    receivers: Sequence[str],
    period: int,
    *,
    converters: Mapping[str, Converter] | None = None,
    distorted: bool = False,
) -> tuple[Step, LinkEstimates]:
    """Measure a sender's links without changing any gain. Each purpose has its own waveforms.

    Some radios may use b-bit `converters`. If the signal is `distorted`, its peaks
    are not mistaken for bursts of interference.
    """
    pilots = pilot_measurement(
        rig, purpose, [sender], receivers, period, label=purpose, converters=converters
    )

    def estimators(weights: Mapping[str, Weights]) -> Mapping[str, PilotEstimator]:
        usual = pilot_estimators(rig.setup, receivers, None, weights)
        if not distorted:
            return usual
        return {name: replace(each, distortion=_MOST_DISTORTION) for name, each in usual.items()}

    held = replace(pilots, estimators=estimators, hold_gains=True, needs_words=bool(converters))
    taken, links = measure_links(rig, held)
    return taken.step, links[sender]


@contextmanager
def borrowed_gains(rig: Rig) -> Iterator[None]:
    """Put the gains back as they were, and mute the radios, when the block ends."""
    with rig.gains.borrowed():
        yield
    rig.nodes.mute()


class LinkResponse(NamedTuple):
    """A link's response over its nominal value, (antennas under test, the partner's antennas)."""

    response: Complex
    error: Real  # the standard error of each entry

    @property
    def variance(self) -> Real:
        """The variance of each tested antenna's gain in nepers, and of its phase in radians."""
        energy = np.vecdot(self.response, self.response).real
        return np.asarray((self.error**2).mean(axis=1) / (2 * energy))

    def over(self, anchor: "LinkResponse") -> tuple[Complex, Real]:
        """Return each tested antenna's least-squares ratio to `anchor`, and its variance."""
        reference = anchor.response
        ratio = np.vecdot(reference, self.response) / np.vecdot(reference, reference)
        return ratio, self.variance + anchor.variance


@dataclass(frozen=True, eq=False)
class CalibrationLink:
    """A link between the radio under test and a partner in its cell."""

    rig: Rig
    sender: str
    receiver: str
    sending: bool  # whether the radio under test is the sender
    path_db: float  # the loudest antenna's dBFS at 0 dB of receive gain, minus the dBm per antenna
    spread: float  # the loudest antenna's power over each tested antenna's, on average

    def _period(self, symbols: int, multiple: int) -> int:
        """Return a capture's length: `multiple` times `symbols`, and more if antennas are faded."""
        faded = int(2 ** np.clip(round(math.log2(self.spread / 4)), 0, 4))
        antennas = max(self.rig.gains[name].radio.channels for name in (self.sender, self.receiver))
        most = min(_MOST_SYMBOLS, _MOST_SYMBOLS_ALL_ANTENNAS >> (antennas - 1).bit_length())
        return max(symbols, min(symbols * faded * multiple, most))

    def pilot_dbm_for(self, rx_gain_db: float) -> float:
        """Return the pilot power that gives the target level at this receive gain."""
        wanted_dbm = _TARGET_DBFS - self.path_db - rx_gain_db
        return float(np.clip(wanted_dbm, *self.rig.gains[self.sender].pilot_range_dbm))

    def rx_gain_db_for(self, power_dbm: float) -> float:
        """Return the receive gain that gives the target level at this pilot power."""
        wanted_db = math.floor(_TARGET_DBFS - self.path_db - power_dbm)
        return float(np.clip(wanted_db, *self.rig.gains[self.receiver].rx_gain_range_db))

    @property
    def loudest_dbm(self) -> float:
        """The highest pilot power that the sender can give and the receiver can take."""
        return self.pilot_dbm_for(self.rig.gains[self.receiver].rx_gain_range_db[0])

    def measure(
        self, purpose: str, symbols: int, multiple: int, *, distorted: bool = False
    ) -> LinkResponse:
        """Measure the link at the present gains, for about `multiple` times `symbols`."""
        rig, name, period = self.rig, self.receiver, self._period(symbols, multiple)
        step, links = probe(rig, purpose, self.sender, [name], period, distorted=distorted)
        found = links.responses[name]
        nominal = 10 ** (np.array(step.settings[name].rx_gain_db)[:, None] / 20)
        resolved = np.array(step.captures[name].level_dbfs) > resolved_dbfs(rig.setup.plan_of(name))
        usable = resolved.any() if self.sending else resolved.all()
        response = found.coefficients[..., 0] / nominal
        error = np.where(usable, found.error / nominal, np.inf)
        return LinkResponse(response.T, error.T) if self.sending else LinkResponse(response, error)


def best_link(rig: Rig, name: str, *, sending: bool) -> CalibrationLink:
    """Return the link to or from the partner that reaches this radio's weakest antennas best."""
    options = []
    for other in rig.setup.partners(name):
        sender, receiver = (name, other) if sending else (other, name)
        links = probe(rig, "survey", sender, [receiver], 1024)[1]
        correct_offsets(rig, links.cfos)
        power = np.abs(links.responses[receiver].coefficients[..., 0]) ** 2
        loudest = power.sum(axis=1).max()
        spread = float(np.mean(loudest / power.sum(axis=0 if sending else 1)))
        path_db = float(db(loudest)) - rig.gains[receiver].rx_gain_db
        options.append(CalibrationLink(rig, sender, receiver, sending, path_db, spread))
    return max(options, key=lambda link: link.path_db - float(db(link.spread)))
