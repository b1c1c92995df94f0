"""Writing a bench file for the radios at given addresses. No other address is tried."""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from string import ascii_lowercase

from testbed.bench.load import load_bench
from testbed.bench.templates import head
from testbed.bench.units import units
from testbed.errors import InputError
from testbed.radio.ad936x.driver import identify
from testbed.radio.boards import GENERIC
from testbed.radio.protocol import Identity

_BUILT_IN_BY_COUNT = {1: "loopback", 2: "link"}


def ask_radios(uris: Sequence[str]) -> list[Identity]:
    """Identify the radio at each address, without changing it. Refuse a radio given twice."""
    uris = list(dict.fromkeys(uri.strip() for uri in uris))
    with ThreadPoolExecutor(len(uris)) as pool:
        radios = list(pool.map(identify, map(str, range(1, len(uris) + 1)), uris))
    first_at: dict[str, str] = {}
    for radio in radios:
        if radio.unit and (other := first_at.setdefault(radio.unit, radio.uri)) != radio.uri:
            raise InputError(f"{other} and {radio.uri} are one radio, {radio.unit}. Give it once.")
    return radios


def bench_text(radios: Sequence[Identity], like: str | None) -> str:
    """Return a bench of these radios, laid out as a built-in bench, or else as suits their number.

    The radios with the most channels are the stations. Otherwise they keep their order.
    """
    if like is None:
        like = _BUILT_IN_BY_COUNT.get(len(radios))
    sizes = _users_per_cell(radios) if like is None else _users_as_in(like, len(radios))
    stations = sorted(radios, key=lambda radio: -radio.board.channels)[: len(sizes)]
    users = iter([radio for radio in radios if radio not in stations])
    title = "Written from what the radios said of themselves. Check [rf] against your wiring."
    tables = []
    for name, station, size in zip(ascii_lowercase, stations, sizes, strict=False):
        tables += [f'[[cells]]\nname = "{name}"\n', _table("[cells.station]", name, station)]
        if len(radios) == 1:
            return head(like or "lab", title) + "\n".join(_looped_back(tables, name, station))
        tables += [_table("[[cells.users]]", f"{name}{n + 1}", next(users)) for n in range(size)]
    return head(like or "lab", title, name=like or "bench") + "\n".join(tables)


def _users_as_in(name: str, count: int) -> Sequence[int]:
    bench = load_bench(name)
    if any(radio.board == GENERIC for radio in bench.all_radios):
        raise InputError(f"{name} exists only in the simulator. Leave its name out, or --uri.")
    if (needed := len(units(bench))) != count:
        raise InputError(
            f"{name} takes {needed} radio(s), and --uri names {count}. Leave the name out, to have "
            "a bench that suits them."
        )
    return bench.topology.users_per_cell


def _users_per_cell(radios: Sequence[Identity]) -> list[int]:
    """Return each cell's user count. Each multi-channel board gets a cell, while users last."""
    arrays = sum(radio.board.channels > 1 for radio in radios)
    cells = min(arrays or len(radios), len(radios) // 2, len(ascii_lowercase))
    return [len(range(cell, len(radios) - cells, cells)) for cell in range(cells)]


def _table(heading: str, name: str, radio: Identity) -> str:
    board = radio.board
    low_hz, high_hz = board.carrier_hz
    lines = [
        heading,
        f"# {' '.join(radio.model.split()) or board.title}: {low_hz / 1e6:g} to {high_hz / 1e6:g} "
        f"MHz, up to {board.max_sample_rate_hz / 1e6:g} MS/s",
        f'name = "{name}"',
        f'board = "{board.name}"',
        f"uri = {json.dumps(radio.uri)}",
    ]
    if radio.serial:
        lines.append(f"serial = {json.dumps(radio.serial)}")
    return "\n".join([*lines, ""])


def _looped_back(tables: list[str], name: str, radio: Identity) -> list[str]:
    """Add a user on the station's first channel, so that any board needs just one cable."""
    cell, station = tables
    user = f'[[cells.users]]\nname = "{name}1"\nshares_radio_with = "{name}"\n'
    if radio.board.channels > 1:
        return [cell, f"{station}antennas = 1\n", f"{user}first_channel = 1\n"]
    return [cell, station, user]
