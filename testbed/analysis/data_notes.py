"""The notes on data: files that arrived damaged, and an EVM that disagrees with the SINR."""

from collections.abc import Iterator, Sequence

from testbed._text import listed_names
from testbed.analysis.data import Delivery
from testbed.analysis.link import Link
from testbed.model.results import DirectionResult, UserResult
from testbed.records.tables import grouped

SHORT_FRAME_SYMBOLS = 4096
_NOTED_DB = 1.0
_ECHO_SHARE = 0.1  # of a user's impairment; less cannot explain half of a noted difference
_UNEVEN_SHARE = 0.05  # of a frame; bursts that cover more leave traces beside them


def data_notes(link: Link, result: DirectionResult, data: Sequence[Delivery]) -> Iterator[str]:
    """Yield the notes on one direction's data."""
    delivered = list(zip(result.users, data, strict=False))
    yield from _damaged_file(link, [pair for pair in delivered if not pair[0].off])
    differing = [pair for pair in delivered if abs(_evm_gain_db(*pair)) > _NOTED_DB]
    by_cause = grouped(
        differing, lambda pair: (_evm_gain_db(*pair) > 0, _cause(link, result, *pair))
    )
    for (better, cause), group in by_cause.items():
        names = listed_names("user", [user.name for user, _ in group])
        names += f", with {link.trial.label}" if link.trial.baseline else ""
        most_db = max(abs(_evm_gain_db(*pair)) for pair in group)
        yield (
            f"on the {link.direction} of {names}, the EVM is up to {most_db:.1f} dB "
            f"{'better' if better else 'worse'} than the SINR: {cause}"
        )


def _damaged_file(link: Link, delivered: Sequence[tuple[UserResult, Delivery]]) -> Iterator[str]:
    if damaged := [(user, data) for user, data in delivered if data.bytes_wrong]:
        worst = max((data for _, data in damaged), key=lambda data: data.bytes_wrong)
        note = (
            f"the file did not arrive whole on the {link.direction} of "
            f"{listed_names('user', [user.name for user, _ in damaged])}: "
            f"errors spoilt {'up to ' if len(damaged) > 1 else ''}{worst.bytes_wrong:,} of its "
            f"{worst.payload_bytes:,} bytes."
        )
        if any(data.bits_excluded for _, data in damaged):
            note += " The BER leaves out bursts and lost frames, and the file cannot."
        yield note


def _evm_gain_db(user: UserResult, data: Delivery) -> float:
    """Return how much more SINR the EVM stands for than was measured, or 0 if either is unknown."""
    return data.evm_db - user.measured_db if data.bits and user.measured_db is not None else 0.0


def _cause(link: Link, result: DirectionResult, user: UserResult, data: Delivery) -> str:
    """Return the likeliest reason why a user's EVM and SINR differ."""
    gain_db = _evm_gain_db(user, data)
    if data.first_evm_db is None or abs(data.evm_db - data.first_evm_db) > abs(gain_db) / 2:
        return (
            "the SINR is measured on the file's first frame, and the link changed during the "
            "others. A shorter file spends less time on one sounding."
        )
    if gain_db > 0:
        return _why_better(user, data)
    if (result.symbols or 0) < SHORT_FRAME_SYMBOLS:
        return "the frame is too short for the data receiver to learn the channel from its pilots."
    floors = link.channel.noise.floors
    station = link.setup.partners(user.name)[0]
    if floors[station if link.direction == "uplink" else user.name].steady_signal:
        return "a steady signal from outside the bench spoils some carriers and their pilots."
    if data.bits_excluded > _UNEVEN_SHARE * data.bits:
        return (
            "bursts have cost the data receiver some of its pilots, and so its hold on the phase."
        )
    return (
        "the data receiver learns the phase and each carrier's gain from one resource element in "
        "six. That costs most at a low SINR, or when the carrier wanders."
    )


def _why_better(user: UserResult, data: Delivery) -> str:
    if data.cancelled_tone:
        return "the data receiver cancels a steady tone, which the SINR counts as noise."
    if user.split is None or user.split.dispersion > _ECHO_SHARE:
        return "the data receiver equalises echoes, which the SINR of a narrowband beam counts."
    return (
        "the SINR counts all that is in the band, and some of that misses the data's carriers "
        "or is equalised."
    )
