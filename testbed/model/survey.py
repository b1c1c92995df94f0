"""A survey: what each radio received across a band, and the carrier that is recommended."""

import numpy as np

from testbed.model.arrays import Real
from testbed.model.devices import RadioKind
from testbed.model.stored import StoredModel


class Tone(StoredModel):
    """A steady, narrow signal."""

    frequency_hz: float
    power_dbm: float


class RadioSurvey(StoredModel):
    """What one radio received in each channel. Levels are nominal, at an antenna port."""

    name: str
    board: str
    serial: str
    occupancy: list[float]  # the share of the time that bursts cover
    floor_dbm_per_mhz: list[float]  # the level between bursts, without the tones
    burst_dbm_per_mhz: list[float | None]  # the loudest burst, where there was one
    tones: list[Tone]
    retakes: int  # captures that clipped, or whose transfer broke, and were taken again
    overloaded: bool  # whether it clipped even at its lowest gain


class Conditions(StoredModel):
    """The worst interference at one radio, over the band that a run at some carrier uses."""

    occupancy: float
    floor_rise_db: float  # the rise over that radio's usual noise floor
    tone_db: float | None  # the power of all tones, over the noise in the signal's band


class Candidate(StoredModel):
    """A carrier, and how a run would fare there."""

    carrier_hz: float
    quiet: bool  # whether it is quiet at every radio
    near_clock_harmonic: bool  # whether a multiple of 40 MHz lies in or near the run's band
    radios: dict[str, Conditions]

    @property
    def occupancy(self) -> float:
        """The share of the time that bursts cover at the worst radio."""
        return max(heard.occupancy for heard in self.radios.values())

    @property
    def has_tone(self) -> bool:
        """Whether any radio hears a steady tone."""
        return any(heard.tone_db is not None for heard in self.radios.values())


class Move(StoredModel):
    """What a move from the present carrier would bring, and whether that is worth making."""

    carrier_hz: float
    saving_db: float  # the fall in noise at the worst radio, with 10 % of occupancy as 2 dB
    needed_db: float  # the least saving that pays, and that the traffic's scatter cannot explain
    advised: bool


class Survey(StoredModel):
    """All that `testbed survey` found."""

    bench: str
    radio_kind: RadioKind
    time_s: float
    low_hz: float  # the lower edge of the first channel
    high_hz: float
    channel_hz: float
    listened_s: float  # the capture time at each frequency
    used_hz: float  # the width that a run uses around its carrier: signal, LO and mirror band
    radios: list[RadioSurvey]
    present: Candidate | None  # the bench's own carrier, if the range holds it
    recommended: Candidate | None  # None if no carrier in the range is legal
    notes: list[str]
    move: Move | None = None  # the advised move, or else the one that saves most

    @property
    def edges_hz(self) -> Real:
        """The channels' edges, (channels + 1,)."""
        return self.low_hz + self.channel_hz * np.arange(len(self.radios[0].occupancy) + 1)

    @property
    def candidates(self) -> dict[str, Candidate]:
        """The candidates that exist, under the keys "present" and "recommended".

        A recommendation to stay is left out, since it only repeats the present carrier.
        """
        other = None if self.recommended == self.present else self.recommended
        both = {"present": self.present, "recommended": other}
        return {role: candidate for role, candidate in both.items() if candidate}

    @property
    def verdict(self) -> str:
        """The advice to the user, in a few sentences."""
        if (best := self.recommended) is None:
            return (
                "No carrier in this range is legal for the bench. Survey an ISM band that its "
                "boards reach, or a wider range."
            )
        mhz = f"{best.carrier_hz / 1e6:.9g}"
        why = "is quiet at every radio" if best.quiet else "is the best here, but it is not quiet"
        present, move = self.present, self.move
        if not present or present.carrier_hz != best.carrier_hz:
            gain = f" {_what_it_brings(present, best, move)}" if present and move else ""
            return f"{mhz} MHz {why}.{gain} In the bench file's [rf], set carrier_hz = {mhz}e6."
        if best.quiet or not move:
            return f"The bench's carrier, {mhz} MHz, {why}. Keep it."
        effect = f"{'save' if move.saving_db >= 0 else 'cost'} {abs(move.saving_db):.1f} dB"
        return (
            f"The bench's carrier, {mhz} MHz, is not quiet, but no move within this range pays. "
            f"The best, to {move.carrier_hz / 1e6:.9g} MHz, would {effect}, and a move has to "
            f"save {move.needed_db:.1f} dB. Keep it, or survey a wider range."
        )


def _what_it_brings(present: Candidate, best: Candidate, move: Move) -> str:
    text = f"Moving there saves {move.saving_db:.1f} dB at the worst radio."
    if present.has_tone and not best.has_tone:
        text += " It leaves a steady tone behind."
    if present.occupancy:
        shares = f"{100 * present.occupancy:.1f} % to {100 * best.occupancy:.1f} %"
        text += f" Bursts go from {shares} of the time."
    if present.near_clock_harmonic and not best.near_clock_harmonic:
        text += " It keeps clear of a multiple of 40 MHz, where radios have spurs."
    return text
