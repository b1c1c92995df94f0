"""Reaching a bench's radios, whether simulated, emulated or real, and muting them from outside."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial

import zmq

from testbed.bench.schema import Bench, RadioSpec
from testbed.bench.units import Unit, units
from testbed.bus import messages as m
from testbed.bus.endpoints import node_address
from testbed.bus.links import Address, Links, sender
from testbed.bus.runtime import runs
from testbed.bus.supervisor import ParallelCalls
from testbed.errors import BusError, Error, InputError, RadioError
from testbed.radio.protocol import Radio, RadioConfig
from testbed.radio.registry import driver_for
from testbed.radio.shared import Share, SharedRadio

OpenRadio = Callable[[RadioSpec], Radio]

_OWN_NODE_DEADLINE_S = 1.0  # If a run's own node takes longer, its radio is muted directly.
_DRIVER_TIMEOUTS_S = 12.0  # the time allowed for a driver's own timeouts


def radios_named(bench: Bench, names: Sequence[str]) -> list[RadioSpec]:
    """Return the radios with these names, or raise InputError with the names that exist."""
    known = [spec.name for spec in bench.all_radios]
    for name in names:
        if name not in known:
            raise InputError(f'the bench has no radio "{name}". Use one of: {", ".join(known)}.')
    return [bench.radio(name) for name in names]


def is_remote(bench: Bench, spec: RadioSpec) -> bool:
    """Return whether a radio is reached through a node that `testbed node` runs."""
    return bench.radios == "hardware" and bool(spec.endpoint)


def simulated_radios(bench: Bench) -> OpenRadio:
    """Return a function that opens any of a bench's boards, all on one simulated air."""
    from testbed.sim.air import Air
    from testbed.sim.radio import SimulatedRadio

    air = Air(bench)
    return lambda spec: SimulatedRadio(air, spec.name)


def member_openers(unit: Unit, open_board: Callable[[], Radio]) -> dict[str, Callable[[], Radio]]:
    """Return a function that opens each station's or user's share of a board's one connection."""
    if not unit.is_shared:
        return {unit.name: open_board}
    shared = SharedRadio(open_board, unit.whole.profile)
    return {name: partial(Share, shared, name, span) for name, span in unit.channels.items()}


@contextmanager
def local_uris(bench: Bench) -> Iterator[dict[str, str]]:
    """Yield the URI of each radio on this host, by name. An emulated bench gets its emulator."""
    if bench.radios == "hardware":
        yield {spec.name: spec.uri or "" for spec in bench.all_radios if not spec.endpoint}
        return
    from testbed.sim.iiod.process import start_emulator

    with start_emulator(bench) as uris:
        yield uris


def radio_config(bench: Bench, spec: RadioSpec, uri: str) -> RadioConfig:
    """Return what a driver needs to know of the real or emulated radio at `uri`."""
    # An emulated radio has its own serial, so that its records are never taken for a real radio's.
    serial = spec.serial if bench.radios == "hardware" else None
    return RadioConfig(spec.name, uri, spec.profile, spec.channels, serial, spec.filter, bench.plan)


def mute_bench(bench: Bench, names: Sequence[str], *, direct: bool) -> list[str]:
    """Mute the named radios, or all, and return their names. Raise if any is not confirmed."""
    specs = radios_named(bench, names) if names else bench.all_radios
    if direct and not names and any(spec.endpoint for spec in specs):
        raise InputError("--direct needs the names of the radios that are on this host.")
    if not any(spec.uri or spec.endpoint for spec in bench.all_radios):
        return []
    problems = mute_radios(bench, specs, direct=direct)
    muted = [name for name, problem in problems.items() if not problem]
    if failed := [f'"{name}" is NOT muted: {why}' for name, why in problems.items() if why]:
        done = f"Muted: {', '.join(muted)}. " if muted else ""
        raise RadioError("\n".join([*failed, f"{done}Switch off what cannot be reached."]))
    return muted


def mute_radios(bench: Bench, specs: Sequence[RadioSpec], *, direct: bool) -> dict[str, str]:
    """Mute radios all at once, and return what went wrong with each: empty if it is silent.

    A shared board is muted whole. `direct` reaches each radio by its URI from this host, even if
    it has an endpoint.
    """
    node_at: dict[str, Address] = {}
    with suppress(Error, OSError):  # An unreadable runtime folder must not prevent a mute.
        node_at = {uri: address for run in runs() for uri, address in run.nodes.items()}
    board_of = {member.name: unit for unit in _units_or_each(bench) for member in unit.members}
    calls = ParallelCalls()
    for unit in {board_of[spec.name].name: board_of[spec.name] for spec in specs}.values():
        own_node = node_at.get(unit.members[0].uri or "")
        calls.start(unit.name, partial(_mute, bench, unit, own_node, direct))
    problems = calls.finish(bench.bus.deadline_s + _DRIVER_TIMEOUTS_S)
    return {spec.name: problems[board_of[spec.name].name] for spec in specs}


def _units_or_each(bench: Bench) -> list[Unit]:
    try:
        return units(bench)
    except Error:  # A bad profile must not keep the other radios from being muted.
        return [Unit((spec,)) for spec in bench.all_radios]


def _mute(bench: Bench, unit: Unit, own_node: Address | None, direct: bool) -> None:
    spec = unit.members[0]
    if spec.endpoint and not direct:
        # The URI is meant for the node's host. On this host it may lead to another radio.
        for member in unit.members:
            _ask_to_mute(member.name, node_address(bench, member), bench.bus.deadline_s)
        return
    if not spec.uri:
        raise InputError(f'radio "{spec.name}" has no uri. Give it one in the bench file.')
    if own_node is not None:
        # Ask the node first, since that also stops its run from transmitting again.
        with suppress(Error):
            _ask_to_mute(spec.name, own_node, _OWN_NODE_DEADLINE_S)
            return
    driver_for(spec.profile).mute(radio_config(bench, spec, spec.uri))


def _ask_to_mute(name: str, address: Address, deadline_s: float) -> None:
    with zmq.Context() as context, closing(Links(context, {name: address}, deadline_s)) as links:
        for _, answer in links.ask({name: m.Mute(sender=sender())}, deadline_s):
            if isinstance(answer, Error):
                raise answer
            if not isinstance(answer, m.Done):
                raise BusError(f'node "{name}" sent "{answer.kind}", not "done".')
