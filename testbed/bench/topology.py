"""Who sends and who listens in each direction."""

from testbed.bench.schema import Bench, RadioSpec
from testbed.model.topology import Direction


def senders(bench: Bench, direction: Direction) -> tuple[RadioSpec, ...]:
    return bench.users if direction == "uplink" else bench.stations


def listeners(bench: Bench, direction: Direction) -> tuple[RadioSpec, ...]:
    return bench.stations if direction == "uplink" else bench.users


def partners(bench: Bench, name: str) -> list[str]:
    """A station's own users, or a user's own station."""
    for cell in bench.cells:
        users = [user.name for user in cell.users]
        if name == cell.station.name:
            return users
        if name in users:
            return [cell.station.name]
    raise KeyError(name)


def link_name(sender: str, listener: str) -> str:
    return f'"{sender}" → "{listener}"'
