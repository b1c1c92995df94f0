"""Each receiver's background: its noise floor, signals from outside, and any added noise."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from testbed._text import listed_names
from testbed.dsp.waveform import AddedNoise
from testbed.model.arrays import Real, from_db
from testbed.model.network import NoiseFloor

# A floor that is this many times under the known one shows that a burst covered the known one.
_QUIETER_FACTOR = 1.5


class Background:
    """What earlier captures have shown of each receiver's background, by its name."""

    def __init__(self) -> None:
        self.steady: set[str] = set()  # the receivers that hear a steady signal from outside
        self.quieter: set[str] = set()  # the receivers whose last noise measurement lay in a burst
        self._floors: defaultdict[str, dict[float, float]] = defaultdict(dict)  # by receive gain
        self._added_power: dict[str, Real] = {}  # per antenna, referred to a gain of 0 dB
        self._symbols: defaultdict[str, float] = defaultdict(float)  # in this round's captures
        self._excluded_symbols: defaultdict[str, float] = defaultdict(float)

    def known_floor(self, name: str, gain_db: float) -> float | None:
        """Return the floor at the same or the next higher gain, since less gain never raises it."""
        at_or_above = [gain for gain in self._floors[name] if gain >= gain_db]
        return self._floors[name][min(at_or_above)] if at_or_above else None

    def note_floor(self, name: str, gain_db: float, floor: float) -> None:
        """Remember the floor beside the signal's band, as measured with every radio muted."""
        self._floors[name][gain_db] = floor
        self.quieter.discard(name)

    def note_quieter(self, name: str, gain_db: float, floor: float) -> None:
        """Lower the known floor if this one is well under it, since a burst must have raised it."""
        if floor * _QUIETER_FACTOR < (self.known_floor(name, gain_db) or 0):
            self._floors[name][gain_db] = floor
            self.quieter.add(name)

    def note_noise(self, floors: Mapping[str, NoiseFloor]) -> None:
        """Remember which receivers hear a steady signal while every radio is muted."""
        self.steady -= floors.keys()
        self.steady |= {name for name, floor in floors.items() if floor.steady_signal}

    def advice(self, receivers: Collection[str]) -> str | None:
        """Return what to try before more power, if one of these receivers hears a steady signal."""
        if not (names := [name for name in receivers if name in self.steady]):
            return None
        return (
            f"A steady signal from outside the bench reaches {listed_names('radio', names)}. "
            "Let `testbed survey` find a quiet carrier, or switch its source off."
        )

    @property
    def adds_noise(self) -> bool:
        """Whether noise is being added to the receivers' captures."""
        return bool(self._added_power)

    def raise_floor(self, name: str, gain_db: float, power: Real, by_db: float) -> None:
        """From now on, add the noise that raises `power`, measured at `gain_db`, by `by_db`."""
        self._added_power[name] = power * (from_db(by_db) - 1) / from_db(gain_db)

    def added_noise(self, name: str, gain_db: float, seed: int) -> AddedNoise | None:
        """Return the noise to add at a gain. Like noise at the antenna, it follows the gain."""
        if name not in self._added_power:
            return None
        return AddedNoise(seed, tuple((self._added_power[name] * from_db(gain_db)).tolist()))

    def count(self, name: str, symbols: int, excluded_share: float) -> None:
        """Count a capture that was used, and the share of it that was left out for bursts."""
        self._symbols[name] += symbols
        self._excluded_symbols[name] += symbols * excluded_share

    def excluded_share(self, receivers: Collection[str]) -> float:
        """Return the share of these receivers' captures that this round has left out."""
        symbols = sum(self._symbols[name] for name in receivers)
        return sum(self._excluded_symbols[name] for name in receivers) / max(symbols, 1)

    def end_round(self) -> None:
        """Reset the counts of captured and excluded symbols."""
        self._symbols.clear()
        self._excluded_symbols.clear()
