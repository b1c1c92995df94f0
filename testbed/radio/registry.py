"""Which driver serves which radio family."""

import importlib
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from testbed.radio.boards import Board
    from testbed.radio.protocol import Driver

AD936X = "ad936x"
# A profile's `driver`, and the module that implements `Driver` for it.
DRIVERS = {AD936X: "testbed.radio.ad936x.driver"}


def driver_for(board: "Board") -> "Driver":
    """Return the driver that a board's profile names, importing it on first use."""
    return cast("Driver", importlib.import_module(DRIVERS[board.driver]))
