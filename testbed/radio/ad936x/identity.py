"""Which board a radio is, and what it can do, as the radio itself tells."""

import re
from contextlib import suppress
from dataclasses import replace

from testbed.errors import InputError, RadioError
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.ad936x.layout import Layout
from testbed.radio.boards import GENERIC, Board, board_names, load_board
from testbed.radio.registry import AD936X

_AD9363 = "pluto"  # the profile with that chip's limits
# Under this least rate the FIR filter divides by four, and the most that is stated is the filter's.
_QUARTERED_HZ = 1e6


def check_identity(link: Connection, layout: Layout, board: Board, serial: str | None) -> None:
    """Raise RadioError unless the radio can be this board, with this serial if one is given."""
    if serial and serial.strip().lower() != layout.serial.lower():
        found = f"has serial {layout.serial}" if layout.serial else "reports no serial"
        raise RadioError(
            f"{link.label} {found}, but the bench expects {serial}. Two radios may have swapped "
            "addresses: correct its `uri`, or its `serial`."
        )
    if _fits(layout, board):
        return
    if _is_pluto(layout) and board.family == "pluto" and layout.channels < board.channels:
        raise RadioError(
            f"{link.label} has {layout.channels} channel, but a {board.name} has {board.channels}. "
            "A Pluto of revision C or later can be switched to 2r2t: `testbed firmware BENCH` "
            "writes the commands."
        )
    nearest = nearest_board(link, layout)
    cure = f', or set board = "{nearest.name}"' if nearest else ""
    raise RadioError(
        f"{link.label} is not a {board.name}: it is {layout}. Correct its `uri`{cure}."
    )


def stated_limits(link: Connection, layout: Layout, board: Board) -> Board:
    """Return the profile, with the radio's own limits wherever it states them."""
    carrier_hz = _range(link, _of_both(layout, "frequency_available", "altvoltage"))
    bandwidth_hz = _range(link, _of_both(layout, "rf_bandwidth_available", "voltage"))
    carrier_hz, bandwidth_hz = carrier_hz or board.carrier_hz, bandwidth_hz or board.bandwidth_hz
    with suppress(InputError):
        # An AD9363 advertises the AD9361's bandwidths, and then clamps them in silence.
        if carrier_hz[1] <= (narrow := load_board(_AD9363)).carrier_hz[1]:
            bandwidth_hz = narrow.bandwidth_hz
    rate_hz = _most_rate_hz(link, layout) or board.max_sample_rate_hz
    return replace(
        board, carrier_hz=carrier_hz, bandwidth_hz=bandwidth_hz, max_sample_rate_hz=rate_hz
    )


def nearest_board(link: Connection, layout: Layout) -> Board | None:
    """Return the profile nearest to a radio: by its limits first, and by its name only then."""
    carrier_hz = _range(link, _of_both(layout, "frequency_available", "altvoltage"))
    rate_hz = _most_rate_hz(link, layout)

    def likeness(board: Board) -> tuple[float, ...]:
        return (
            board.has_pluto_firmware == _has_pluto_firmware(layout),
            board.max_sample_rate_hz == rate_hz,
            board.carrier_hz == carrier_hz,
            any(word.lower() in layout.model.lower() for word in board.models),
            -board.max_sample_rate_hz,  # in doubt, the least that it may be
            -board.carrier_hz[1],
            not board.models,  # so not a maker's name that the radio does not give
            board.family == "fmcomms",
            board.matched_hz[1],
        )

    boards = []
    for name in board_names():
        with suppress(InputError):  # a fault in some other profile must not hide this one
            if name != GENERIC and _fits(layout, board := load_board(name)):
                boards.append(board)
    return max(boards, key=likeness, default=None)


def _fits(layout: Layout, board: Board) -> bool:
    """Clones go by many names, so a name only tells Plutos from ADI's evaluation boards."""
    if (board.driver, board.chips, board.channels) != (AD936X, layout.chips, layout.channels):
        return False
    return _has_pluto_firmware(layout) if board.has_pluto_firmware else not _is_pluto(layout)


def _is_pluto(layout: Layout) -> bool:
    return "pluto" in layout.model.lower()


def _has_pluto_firmware(layout: Layout) -> bool:
    return bool(layout.model) and not re.search("fmcomms|adrv", layout.model, re.IGNORECASE)


def _of_both(layout: Layout, name: str, channel: str) -> list[Attr]:
    """The attribute of the receiver, and that of the transmitter."""
    phy = layout.phys[0]
    if channel == "altvoltage":
        return [Attr(phy, name, "output", f"altvoltage{index}") for index in (0, 1)]
    return [Attr(phy, name, "input", "voltage0"), Attr(phy, name, "output", "voltage0")]


def _most_rate_hz(link: Connection, layout: Layout) -> float | None:
    rates_hz = _range(link, _of_both(layout, "sampling_frequency_available", "voltage")[:1])
    return rates_hz[1] if rates_hz and rates_hz[0] > _QUARTERED_HZ else None


def _range(link: Connection, attrs: list[Attr]) -> tuple[float, float] | None:
    """What these `[least step most]` attributes have in common. Old firmware has none of them."""
    spans = []
    for attr in attrs:
        if found := re.fullmatch(r"\[(\d+) \d+ (\d+)\]", link.read_if_offered(attr)):
            spans.append((float(found[1]), float(found[2])))
    return (max(low for low, _ in spans), min(high for _, high in spans)) if spans else None
