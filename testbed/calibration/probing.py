"""Full-resolution pilots from one radio at a time, which every procedure is built on."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from testbed.analysis.channel import Heard, Noise, Sounding, assemble, hear
from testbed.bench.topology import link_name, listeners, partners, senders
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets, pilot_not_found
from testbed.dsp.waveform import Waveforms
from testbed.errors import RadioError
from testbed.model.arrays import Complex, Real, db
from testbed.model.topology import Direction
from testbed.records.steps import Step

_TRIES = 8
_MOST_SYMBOLS, _MOST_OVER_ANTENNAS = 2**15, 2**18
_REPEATS_DB = 0.05
# Where a sweep puts the loudest antenna.
_WANTED_DBFS = -17.0
# Under about half a step of the 12-bit converter, its words no longer follow their input.
RESOLVED_DBFS = -68.0


def probe(
    rig: Rig,
    purpose: str,
    sender: str,
    names: Sequence[str],
    period: int,
    *,
    quantized: Collection[str] = (),
    distorted: bool = False,
) -> tuple[Step, Heard]:
    """One clean capture of a sender's pilots, at the gains now held. Each purpose has its own.

    The radios in `quantized` use their b-bit converters. A `distorted` signal may look unsteady,
    so it is also believed when two captures in a row agree.
    """
    level, own = rig.levels[sender], partners(rig.bench, sender)
    period = max(period, 2 ** math.ceil(math.log2(16 * level.radio.channels)))
    seeds = rig.seeds(f"{purpose}/{sender}", level.radio.channels)
    sent = rig.pilots(sender, period, quantized=sender in quantized)
    weights = rig.weights({sender: replace(sent, waveforms=Waveforms(seeds, period))})
    for name in quantized:
        converter = rig.bench.converter(rig.levels[name].radio)
        weights[name] = replace(weights[name], converter=converter)
    before_db = math.inf
    for _ in range(_TRIES):
        step = rig.step(purpose, weights, names, period, words=bool(quantized))
        heard = hear(rig.bench, step, sender, level.full_scale_dbm)
        missing = [name for name in names if name in own and name not in heard.responses]
        spoilt = [name for name, capture in step.captures.items() if capture.clipped]
        level_db = db(sum(found.signal.sum() for found in heard.responses.values()))
        if not (distorted and abs(level_db - before_db) < _REPEATS_DB):
            spoilt += [name for name, found in heard.responses.items() if not found.steady]
        if not missing and not spoilt:
            return step, heard
        before_db = level_db
    if not spoilt:
        raise pilot_not_found(sender, missing[0], level.pilot_dbm)
    raise RadioError(
        f"link {link_name(sender, spoilt[0])}: {_TRIES} captures in a row were spoilt by clipping, "
        "dropped samples or someone else's bursts. Try another carrier or a lower sample rate."
    )


def probe_all(
    rig: Rig, purpose: str, direction: Direction, period: int, only: Collection[str] | None = None
) -> Sounding:
    """A direction's channel as it is at the ADCs, in shares of full scale per √mW: not whitened."""
    bench, radios = rig.bench, listeners(rig.bench, direction)
    heard = [
        probe(rig, purpose, sender.name, [radio.name for radio in radios], period)[1]
        if only is None or sender.name in only
        else Heard(0, {}, ())
        for sender in senders(bench, direction)
    ]
    correct_offsets(rig, [link for pilots in heard for link in pilots.offsets])
    unit = Noise(0, {radio.name: np.ones(radio.channels) for radio in radios}, ())
    return assemble(bench, direction, unit, heard)


@contextmanager
def borrowed_gains(rig: Rig) -> Iterator[None]:
    """Afterwards the radios are muted, and the gains are as they were."""
    held = {n: (v.rx_gain_db, v.tx_gain_db, v.pilot_dbm) for n, v in rig.levels.items()}
    yield
    for name, level in rig.levels.items():
        level.rx_gain_db, level.tx_gain_db, level.pilot_dbm = held[name]
    rig.nodes.mute()


@dataclass(frozen=True, eq=False)
class Link:
    """Two radios of a cell, one of which is under test."""

    rig: Rig
    sender: str
    listener: str
    sending: bool  # whether it is the sender
    path_db: float  # the loudest antenna's dBFS at no receive gain, less each antenna's dBm
    spread: float  # how much noisier the tested radio's antennas are than a single one would be

    def period(self, symbols: int, longer: int = 1) -> int:
        faded = int(2 ** np.clip(round(math.log2(self.spread / 4)), 0, 4))
        antennas = max(
            self.rig.levels[name].radio.channels for name in (self.sender, self.listener)
        )
        most = min(_MOST_SYMBOLS, _MOST_OVER_ANTENNAS >> (antennas - 1).bit_length())
        return max(symbols, min(symbols * faded * longer, most))

    def power_for_dbm(self, rx_gain_db: float) -> float:
        wanted_dbm = _WANTED_DBFS - self.path_db - rx_gain_db
        return float(np.clip(wanted_dbm, *self.rig.levels[self.sender].pilot_range_dbm))

    def gain_for_db(self, power_dbm: float) -> float:
        wanted_db = math.floor(_WANTED_DBFS - self.path_db - power_dbm)
        return float(np.clip(wanted_db, *self.gain_range_db))

    @property
    def gain_range_db(self) -> tuple[float, float]:
        bench = self.rig.bench
        return bench.radio(self.listener).profile.rx_gain_range_db(bench.rf.carrier_hz)

    @property
    def loudest_dbm(self) -> float:
        return self.power_for_dbm(self.gain_range_db[0])

    def take(self, purpose: str, period: int, *, distorted: bool = False) -> tuple[Complex, Real]:
        """(receivers, transmitters): the response over its nominal value, and its error."""
        rig, names = self.rig, [self.listener]
        step, heard = probe(rig, purpose, self.sender, names, period, distorted=distorted)
        found = heard.responses[self.listener]
        nominal = 10 ** (np.array(step.settings[self.listener].rx_gain_db)[:, None] / 20)
        resolved = np.array(step.captures[self.listener].level_dbfs) > RESOLVED_DBFS
        usable = resolved.any() if self.sending else resolved.all()
        return found.terms[..., 0] / nominal, np.where(usable, found.error / nominal, np.inf)


def best_link(rig: Rig, name: str, *, sending: bool) -> Link:
    """To or from the partner that reaches this radio's weakest antennas best."""
    options = []
    for other in partners(rig.bench, name):
        sender, listener = (name, other) if sending else (other, name)
        heard = probe(rig, "survey", sender, [listener], 1024)[1]
        correct_offsets(rig, heard.offsets)
        power = np.abs(heard.responses[listener].terms[..., 0]) ** 2
        loudest = power.sum(axis=1).max()
        spread = float(np.mean(loudest / power.sum(axis=0 if sending else 1)))
        path_db = float(db(loudest)) - rig.levels[listener].rx_gain_db
        options.append(Link(rig, sender, listener, sending, path_db, spread))
    return max(options, key=lambda link: link.path_db - float(db(link.spread)))
