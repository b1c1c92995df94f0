"""Every user's SINR from one recorded step. Pure, so that a live run and a replay share it."""

from dataclasses import dataclass

from testbed.analysis.cfo import LinkOffset
from testbed.bench.schema import Bench
from testbed.dsp.arrival import MAX_CFO_BINS, find_arrival
from testbed.dsp.chain import residual_cfo
from testbed.dsp.sinr import Sinr, measure_sinr
from testbed.model.topology import Direction
from testbed.records.steps import Step


@dataclass(frozen=True)
class Reading:
    sender: str
    listener: str
    clipped: bool
    sinr: Sinr | None = None  # None if the capture clipped, or the signal was not found
    link: LinkOffset | None = None


def read_step(bench: Bench, direction: Direction, step: Step) -> list[Reading]:
    """One reading per user, in the bench's order."""
    readings = []
    for cell in bench.cells:
        for index, user in enumerate(cell.users):
            if direction == "uplink":
                readings.append(_read(bench, step, user.name, 0, cell.station.name, index))
            else:
                readings.append(_read(bench, step, cell.station.name, index, user.name, 0))
    return readings


def _read(
    bench: Bench, step: Step, sender: str, sent: int, listener: str, received: int
) -> Reading:
    weights, capture = step.weights[sender], step.captures[listener]
    if capture.clipped or weights.waveforms is None:
        return Reading(sender, listener, capture.clipped)
    known = weights.waveforms.only(sent).spectra()
    residue = residual_cfo(bench.plan, weights.offset_ppm, step.period)
    stream = capture.streams[received : received + 1]
    arrival = find_arrival(stream, known, residue, weights.offset_ppm, MAX_CFO_BINS)
    if arrival is None:
        return Reading(sender, listener, False)
    sinr = measure_sinr(arrival, known[0])
    link = LinkOffset(sender, listener, arrival.cfo, step.period * 10 ** (sinr.value_db / 10))
    return Reading(sender, listener, False, sinr, link)
