"""A board's chips and channels, found from its own devices and not from the bench file."""

from contextlib import suppress
from dataclasses import dataclass

from testbed.errors import InputError, RadioError
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.boards import GENERIC, Board, board_names, load_board
from testbed.radio.registry import AD936X

PHYS = ("ad9361-phy", "ad9361-phy-B")
DDS_CORES = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")


@dataclass(frozen=True)
class Layout:
    """A board's numbers of chips and channels, and what it reports of itself."""

    chips: int
    channels: int
    model: str
    serial: str
    firmware: str

    @property
    def phys(self) -> tuple[str, ...]:
        """The name of each chip's IIO device."""
        return PHYS[: self.chips]

    @property
    def adc(self) -> str:
        """The name of the IIO device that streams every receive channel."""
        return "cf-ad9361-A" if self.chips > 1 else "cf-ad9361-lpc"

    @property
    def is_pluto(self) -> bool:
        """Whether the board calls itself a Pluto."""
        return "pluto" in self.model.lower()

    def per_channel(self, name: str, *, output: bool) -> list[Attr]:
        """Return the attribute `name` of each transmit or receive channel."""
        return [
            Attr(phy, name, "output" if output else "input", f"voltage{port}")
            for phy in self.phys
            for port in range(self.channels // self.chips)
        ]

    def per_tone(self, name: str) -> list[Attr]:
        """Return the attribute `name` of the I and Q halves of each channel's two DDS tones."""
        return [
            Attr(core, name, "output", f"altvoltage{tone}")
            for core in DDS_CORES[: self.chips]
            for tone in range(4 * self.channels // self.chips)
        ]

    def fits(self, board: Board) -> bool:
        """Return whether this could be the board that a profile describes."""
        mine = self.chips, self.channels, self.is_pluto
        described = board.chips, board.channels, board.family == "pluto"
        return board.driver == AD936X and mine == described


def tx_power_down(phy: str) -> Attr:
    """Return the attribute that powers a chip's transmit LO down."""
    return Attr(phy, "powerdown", "output", "altvoltage1")


def find_layout(link: Connection) -> Layout:
    """Read a board's layout from its IIO context."""
    link.device(PHYS[0])
    words = sum(channel.scan_element for channel in link.device(DDS_CORES[0]).channels)
    attrs = link.context.attrs
    return Layout(
        chips=sum(map(link.has, PHYS)),
        channels=words // 2,
        model=attrs.get("hw_model", ""),
        serial=attrs.get("hw_serial", ""),
        firmware=attrs.get("fw_version") or attrs.get("local,kernel", ""),
    )


def check_identity(label: str, layout: Layout, board: Board, serial: str | None) -> None:
    """Raise RadioError unless the radio is this board, with this serial if one is given."""
    if serial and serial.strip().lower() != layout.serial.lower():
        found = f"has serial {layout.serial}" if layout.serial else "reports no serial"
        raise RadioError(
            f"{label} {found}, but the bench expects {serial}. Two radios may have swapped "
            "addresses: correct its `uri`, or its `serial`."
        )
    if layout.fits(board):
        return
    if layout.is_pluto and board.family == "pluto" and layout.channels < board.channels:
        raise RadioError(
            f"{label} has {layout.channels} channel, but a {board.name} has {board.channels}. A "
            "Pluto of revision C or later can be switched to 2r2t: `testbed firmware BENCH` "
            "writes the commands."
        )
    fitting = []
    for name in board_names():
        with suppress(InputError):  # a fault in some other profile must not hide this one
            if name != GENERIC and layout.fits(load_board(name)):
                fitting.append(f'"{name}"')
    cure = f", or set board = {' or '.join(fitting)}" if fitting else ""
    raise RadioError(
        f"{label} is not a {board.name}: it is {layout.model or 'a board'} with "
        f"{layout.channels} channel(s) on {layout.chips} chip(s). Correct its `uri`{cure}."
    )
