"""The physical radios behind a bench's stations and users, several of which may share one."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from testbed.bench.schema import RadioSpec, Setup, Station


@dataclass(frozen=True)
class Unit:
    """One board, and the stations and users on it. The first member gives its name and keys."""

    members: tuple[RadioSpec, ...]

    @property
    def name(self) -> str:
        """The name of the board's first member."""
        return self.members[0].name

    @property
    def is_shared(self) -> bool:
        """Whether the board has more than one member."""
        return len(self.members) > 1

    @property
    def channels(self) -> dict[str, range]:
        """Each member's channels, counted from 0.

        Members follow one another. Users that would not fit start again at the first channel:
        in either direction, one side uses only its transmitters and the other its receivers.
        """
        placed, start = {}, 0
        overlap = sum(m.channels for m in self.members) > self.members[0].profile.channels
        first_user = next((m for m in self.members if not isinstance(m, Station)), None)
        for member in self.members:
            if member.first_channel is not None:
                start = member.first_channel - 1
            elif overlap and member is first_user:
                start = 0
            placed[member.name] = range(start, start := start + member.channels)
        return placed

    @property
    def whole(self) -> RadioSpec:
        """The board as one radio, with every channel up to the last that a member uses."""
        first = self.members[0]
        if not self.is_shared:
            return first
        keys = first.model_dump(include=set(RadioSpec.model_fields))
        keys["serial"] = next((m.serial for m in self.members if m.serial), None)
        return Station(**keys, antennas=max(span.stop for span in self.channels.values()))

    def conflict(self) -> str | None:
        """Return why the members cannot share one board, or None if they can."""
        for key in ("board", "filter", "external_clock", "uri", "serial"):
            values = {getattr(member, key) for member in self.members}
            if key == "serial":
                values.discard(None)
            if len(values) > 1:
                return f"their `{key}` differs"
        if len({bool(member.endpoint) for member in self.members}) > 1:
            return "only some have an `endpoint`"
        board, channels = self.members[0].profile, self.channels
        for stations in (True, False):
            side = [m for m in self.members if isinstance(m, Station) == stations]
            used = [channel for member in side for channel in channels[member.name]]
            if len(set(used)) < len(used) or max(used, default=0) >= board.channels:
                return (
                    f"each {'station antenna' if stations else 'user'} needs a channel of its own, "
                    f"and a {board.name} has {board.channels}"
                )
        return None


def units(setup: Setup) -> list[Unit]:
    """Return the bench's boards. Radios that cannot share one count as boards of their own."""
    found = []
    for unit in claimed_units(setup.all_radios):
        if unit.is_shared and unit.conflict():
            found += [Unit((member,)) for member in unit.members]
        else:
            found.append(unit)
    return found


def unit_of(setup: Setup, name: str) -> Unit:
    """Return the board that a station or a user is on."""
    return next(unit for unit in units(setup) if name in (m.name for m in unit.members))


def claimed_units(radios: Sequence[RadioSpec]) -> list[Unit]:
    """Group radios by `shares_radio_with`, and by `uri`, whether or not they fit together."""
    by_name = {radio.name: radio for radio in radios}
    groups = defaultdict(list)
    for radio in radios:
        owner = by_name.get(radio.shares_radio_with or "", radio)
        # Nodes on different hosts may well know their radios by the same address.
        uri = "" if owner.endpoint else (owner.uri or "").strip()
        groups[uri, "" if uri else owner.name].append(radio)
    return [Unit(tuple(members)) for members in groups.values()]
