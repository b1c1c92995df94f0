"""Having nodes analyse their own captures, and what their answers say."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from testbed.analysis.cfo import LinkOffset
from testbed.analysis.sinr import Reading
from testbed.bench.topology import link_name
from testbed.bus import analysis_messages as s
from testbed.bus.wire import Reply
from testbed.control.rig import Rig
from testbed.control.sync import correct_offsets
from testbed.dsp.chain import Weights, residual_cfo
from testbed.dsp.sinr import Sinr
from testbed.errors import BusError, RadioError
from testbed.model.arrays import from_db
from testbed.model.topology import Direction
from testbed.node.local_analysis import TRIES

R = TypeVar("R", bound=Reply)
M = TypeVar("M", bound=s.Measured)
# (sender, which of its streams, listener), for each user in the bench's order.
Links = Sequence[tuple[str, int, str]]


def examine(
    rig: Rig,
    weights: Mapping[str, Weights],
    request: type[s.Local],
    period: int,
    fields: Mapping[str, Mapping[str, Any]],
    reply: type[R],
) -> dict[str, R]:
    """Pushes the weights, and sends each listener in `fields` its request."""
    number = rig.nodes.push(weights)
    requests = {name: request(number=number, period=period, **own) for name, own in fields.items()}
    return rig.nodes.examine(requests, reply, TRIES * period)


def source(rig: Rig, name: str, sent: Weights, stream: int | None = None) -> s.Source:
    assert sent.waveforms is not None
    return s.Source(
        name=name,
        seeds=sent.waveforms.seeds if stream is None else (sent.waveforms.seeds[stream],),
        residue=residual_cfo(rig.bench.plan, sent.offset_ppm, sent.waveforms.period),
        clock_ppm=float(sent.offset_ppm),
    )


def own_links(rig: Rig, direction: Direction) -> Links:
    return [
        (user.name, 0, cell.station.name)
        if direction == "uplink"
        else (cell.station.name, index, user.name)
        for cell in rig.bench.cells
        for index, user in enumerate(cell.users)
    ]


def read(
    rig: Rig,
    direction: Direction,
    weights: Mapping[str, Weights],
    request: type[s.Measure | s.Learn],
    reply: type[M],
) -> tuple[dict[str, M], list[Reading]]:
    """Each listener's reply, and each user's SINR. It also follows the radios' offsets."""
    links = own_links(rig, direction)
    sources: dict[str, tuple[s.Source, ...]] = {}
    for sender, stream, listener in links:
        own = source(rig, sender, weights[sender], stream)
        sources[listener] = (*sources.get(listener, ()), own)
    period = next(w.waveforms.period for w in weights.values() if w.waveforms)
    fields = {name: {"sources": own} for name, own in sources.items()}
    replies = examine(rig, weights, request, period, fields, reply)
    readings = []
    for listener, answer in replies.items():
        check_size(listener, len(answer.found), len(sources[listener]))
        for own, found in zip(sources[listener], answer.found, strict=True):
            readings.append(_reading(own.name, listener, answer.clipped, found, period))
    correct_offsets(rig, [reading.link for reading in readings if reading.link])
    return replies, readings


def check_size(name: str, given: object, wanted: object) -> None:
    if given != wanted:
        raise BusError(f'node "{name}" sent a result of the wrong shape. Restart it.')


def broken(sender: str, listener: str) -> RadioError:
    return RadioError(
        f"link {link_name(sender, listener)}: {TRIES} captures in a row were broken by dropped "
        "samples or by someone else's bursts. Try another carrier or a lower sample rate, or put "
        "fewer radios on one USB host."
    )


def _reading(
    sender: str, listener: str, clipped: bool, found: s.Found | None, period: int
) -> Reading:
    if clipped or found is None:
        return Reading(sender, listener, clipped)
    if found.gap:
        raise broken(sender, listener)
    link = LinkOffset(sender, listener, found.offset, period * float(from_db(found.sinr_db)))
    sinr = Sinr(found.sinr_db, found.error_db, found.gap, found.burst)
    return Reading(sender, listener, False, sinr, link)
