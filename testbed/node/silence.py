"""Silences a bench's radios from outside, whoever is using them."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import zmq

from testbed.bench.schema import Bench, RadioSpec
from testbed.bus import messages as m
from testbed.bus.endpoints import node_address
from testbed.bus.link import Address, sender
from testbed.bus.links import Links
from testbed.bus.runtime import runs
from testbed.bus.together import Together
from testbed.errors import BusError, Error, InputError

_OWN_NODE_S = 1.0  # after which its radio is muted directly
_LIBIIO_S = 12.0


def mute_radios(bench: Bench, specs: Iterable[RadioSpec], *, direct: bool) -> dict[str, str]:
    """All at once. Returns what went wrong with each radio: empty if it is silent.

    `direct` reaches each radio by its URI from this host, even if it has an endpoint.
    """
    held: dict[str, Address] = {}
    with suppress(Error, OSError):  # nothing may stand between the user and a mute
        held = {uri: address for run in runs() for uri, address in run.nodes.items()}
    calls = Together()
    for spec in specs:
        calls.start(spec.name, partial(_mute, bench, spec, held.get(spec.uri or ""), direct))
    return calls.finish(bench.bus.deadline_s + _LIBIIO_S)


def _mute(bench: Bench, spec: RadioSpec, own_node: Address | None, direct: bool) -> None:
    if spec.endpoint and not direct:
        # Its URI means something else on this host, perhaps another radio.
        _ask_to_mute(spec.name, node_address(bench, spec), bench.bus.deadline_s)
        return
    if not spec.uri:
        raise InputError(f'radio "{spec.name}" has no uri. Give it one in the bench file.')
    if own_node is not None:
        # Through the node first, since that also stops the run from transmitting again.
        with suppress(Error):
            _ask_to_mute(spec.name, own_node, _OWN_NODE_S)
            return
    from testbed.radio.driver import mute_uri

    mute_uri(spec.name, spec.uri, spec.profile)


def _ask_to_mute(name: str, address: Address, deadline_s: float) -> None:
    with zmq.Context() as context:
        links = Links(context, {name: address}, deadline_s)
        try:
            for _, answer in links.ask({name: m.Mute(sender=sender())}, deadline_s):
                if isinstance(answer, Error):
                    raise answer
                if not isinstance(answer, m.Done):
                    raise BusError(f'node "{name}" sent "{answer.kind}", not "done".')
        finally:
            links.close()
