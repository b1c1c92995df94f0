"""The paths between boards, where several stations and users are the channels of one."""

from dataclasses import replace
from itertools import product

import numpy as np

from testbed.bench.schema import Bench, RadioSpec, Station
from testbed.bench.units import Unit, units
from testbed.sim.propagation import Path, Paths, port_count


def between_units(bench: Bench, paths: Paths) -> Paths:
    """Join the paths of stations and users into those of their boards, by each board's name."""
    boards = units(bench)
    if not any(unit.is_shared for unit in boards):
        return paths
    joined = {(a.name, b.name): _join(bench, a, b, paths) for a, b in product(boards, repeat=2)}
    return {pair: path for pair, path in joined.items() if path}


def _join(bench: Bench, sender: Unit, receiver: Unit, paths: Paths) -> Path | None:
    if not (sender.is_shared or receiver.is_shared):
        return paths.get((sender.name, receiver.name))
    pairs = [
        (a, b) for a, b in product(sender.members, receiver.members) if (a.name, b.name) in paths
    ]
    if not pairs:
        return None
    pairs.sort(key=_precedence)
    fullest = paths[pairs[-1][0].name, pairs[-1][1].name]
    shape = (
        port_count(bench, receiver.whole),
        port_count(bench, sender.whole),
        len(fullest.delays_s),
    )
    parts = {name: np.zeros(shape, complex) for name in ("taps", "later", "moving")}
    for (a, b), (name, whole) in product(pairs, parts.items()):
        rows, columns = receiver.channels[b.name], sender.channels[a.name]
        block = whole[rows.start : rows.stop, columns.start : columns.stop]
        block[:] = 0
        if (part := getattr(paths[a.name, b.name], name)) is not None:
            block[..., : part.shape[2]] = part[: b.channels, : a.channels]
    moving = None if fullest.moving is None else parts["moving"]
    return replace(fullest, taps=parts["taps"], later=parts["later"], moving=moving)


def _precedence(pair: tuple[RadioSpec, RadioSpec]) -> tuple[bool, bool, bool]:
    """Rank pairs that share two ports. The uplink's path wins, and then the downlink's."""
    from_station, to_station = (isinstance(radio, Station) for radio in pair)
    return pair[0] is not pair[1], from_station != to_station, to_station
