"""Loading libiio, which is a system package and may be missing or too new."""

import ctypes.util
from typing import Any

from testbed.errors import RadioError

_INSTALL = (
    "On Debian or Ubuntu: `sudo apt install libiio0 libiio-utils libad9361-0`. Elsewhere, install "
    "release 0.24 to 0.26 of libiio."
)


def load_libiio() -> Any:
    """The `iio` module, of version 0.x."""
    try:
        import iio
    except ImportError:
        raise RadioError(
            "libiio's Python binding is not installed. Run `pip install 'pylibiio<1'`."
        ) from None
    except (AttributeError, OSError, TypeError):
        # The binding looks up every symbol on import, and so fails on any other library.
        library = ctypes.util.find_library("iio")
        if library is None:
            raise RadioError(
                f"libiio is not installed, and real or emulated radios need it. {_INSTALL} "
                "`--radios simulated` works without it."
            ) from None
        raise RadioError(
            f"{library} does not match its Python binding: one of them is libiio 1.x, or the "
            f"library is older than 0.24. {_INSTALL} Then run `pip install 'pylibiio<1'`."
        ) from None
    if iio.version[0] >= 1:
        raise RadioError(
            f"this is libiio {iio.version[0]}.{iio.version[1]}, with which pyadi-iio cuts "
            f"waveforms short and cannot stop a transmitter. {_INSTALL} Then run "
            "`pip install 'pylibiio<1'`."
        )
    return iio
