"""Identifying a radio's board and its limits from what the radio itself reports."""

import re
from contextlib import suppress
from dataclasses import replace

from testbed.errors import InputError, RadioError
from testbed.radio.ad936x.connection import Attr, Connection
from testbed.radio.ad936x.layout import PHYS, Layout
from testbed.radio.boards import GENERIC, Board, board_names, load_board
from testbed.radio.registry import AD936X

_AD9363_PROFILE = "pluto"
# A radio that states a least rate under this has a FIR filter that decimates by four. The highest
# rate that it then states is the filter's limit, and not the board's.
_LEAST_RATE_WITHOUT_X4_HZ = 1e6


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


def stated_limits(link: Connection, board: Board) -> Board:
    """Return the profile, with the radio's own limits wherever it states them."""
    carrier_hz = _carrier_range_hz(link) or board.carrier_hz
    rx = Attr(PHYS[0], "rf_bandwidth_available", "input", "voltage0")
    bandwidth_hz = _common_range(link, rx, rx._replace(kind="output")) or board.bandwidth_hz
    with suppress(InputError):
        # An AD9363 advertises the AD9361's bandwidths, and then silently clamps them.
        if carrier_hz[1] <= (ad9363 := load_board(_AD9363_PROFILE)).carrier_hz[1]:
            bandwidth_hz = ad9363.bandwidth_hz
    rate_hz = _max_rate_hz(link) or board.max_sample_rate_hz
    return replace(
        board, carrier_hz=carrier_hz, bandwidth_hz=bandwidth_hz, max_sample_rate_hz=rate_hz
    )


def nearest_board(link: Connection, layout: Layout) -> Board | None:
    """Return the profile nearest to a radio: by its limits first, and by its name only then."""
    carrier_hz, rate_hz = _carrier_range_hz(link), _max_rate_hz(link)

    def likeness(board: Board) -> tuple[float, ...]:
        return (
            board.has_pluto_firmware == _has_pluto_firmware(layout),
            board.max_sample_rate_hz == rate_hz,
            board.carrier_hz == carrier_hz,
            any(word.lower() in layout.model.lower() for word in board.models),
            -board.max_sample_rate_hz,  # In doubt, assume the less capable board.
            -board.carrier_hz[1],
            not board.models,  # Avoid naming a maker that the radio does not name.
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
    """Return whether the radio can be this board.

    Clones have many names, so a model name only tells Plutos from ADI's evaluation boards.
    """
    if (board.driver, board.chips, board.channels) != (AD936X, layout.chips, layout.channels):
        return False
    return _has_pluto_firmware(layout) if board.has_pluto_firmware else not _is_pluto(layout)


def _is_pluto(layout: Layout) -> bool:
    return "pluto" in layout.model.lower()


def _has_pluto_firmware(layout: Layout) -> bool:
    return bool(layout.model) and not re.search("fmcomms|adrv", layout.model, re.IGNORECASE)


def _carrier_range_hz(link: Connection) -> tuple[float, float] | None:
    rx_lo = Attr(PHYS[0], "frequency_available", "output", "altvoltage0")
    return _common_range(link, rx_lo, rx_lo._replace(channel="altvoltage1"))


def _max_rate_hz(link: Connection) -> float | None:
    span = _common_range(link, Attr(PHYS[0], "sampling_frequency_available", "input", "voltage0"))
    return span[1] if span and span[0] > _LEAST_RATE_WITHOUT_X4_HZ else None


def _common_range(link: Connection, *attrs: Attr) -> tuple[float, float] | None:
    """Return the overlap of these `[least step most]` attributes, or None on old firmware."""
    spans = []
    for attr in attrs:
        if found := re.fullmatch(r"\[(\d+) \d+ (\d+)\]", link.read_if_offered(attr)):
            spans.append((float(found[1]), float(found[2])))
    return (max(low for low, _ in spans), min(high for _, high in spans)) if spans else None
