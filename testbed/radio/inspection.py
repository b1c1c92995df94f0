"""Looking at a radio without changing anything on it, so even while someone else is using it."""

from dataclasses import dataclass

from testbed.model.devices import RadioInfo
from testbed.radio.boards import Board
from testbed.radio.layout import check_identity, find_layout
from testbed.radio.link import Attr, Link
from testbed.radio.silence import tx_power_down


@dataclass(frozen=True)
class Inspection:
    info: RadioInfo
    model: str
    mode: str  # its receivers and transmitters, such as 2r2t, and the chip's state
    may_transmit: bool  # an LO is on behind an open attenuator, as after power-up
    tones: bool  # and the DDS is set to play through it


def inspect_radio(name: str, uri: str, board: Board, serial: str | None) -> Inspection:
    """Raises RadioError unless it is the radio that the bench describes."""
    link = Link(name, uri)
    try:
        layout = find_layout(link)
        check_identity(link.label, layout, board, serial)
        lo_on = not all(link.number(tx_power_down(phy)) for phy in layout.phys)
        loudest_db = max(map(link.number, layout.per_channel("hardwaregain", output=True)))
        may_transmit = lo_on and loudest_db > board.min_tx_gain_db
        state = link.read(Attr(layout.phys[0], "ensm_mode"))
        return Inspection(
            RadioInfo(board.name, layout.serial, layout.channels, layout.firmware),
            layout.model,
            f"{layout.channels}r{layout.channels}t {state}",
            may_transmit,
            may_transmit and any(map(link.number, layout.per_tone("scale"))),
        )
    finally:
        link.close()
