"""The AD9361's FIR filter files (.ftr), as ADI's filter wizard and oscilloscope save them."""

import re
from dataclasses import dataclass
from pathlib import Path

from testbed._text import read_text
from testbed.errors import InputError

_NUMBER = r"[-+]?\d{1,12}"
_LINES = {
    "TX": r"TX [123] GAIN (?:-6|0) INT ([124])",
    "RX": r"RX [123] GAIN (?:-12|-6|0|\+?6) DEC ([124])",
    "RTX": r"RTX(?: \d{1,12}){5} (\d{1,12})",
    "RRX": r"RRX(?: \d{1,12}){5} (\d{1,12})",
    "BWTX": r"BWTX (\d{1,12})",
    "BWRX": r"BWRX (\d{1,12})",
}
_TAPS = rf"({_NUMBER})(?: ?[,; ] ?({_NUMBER}))?"
_CURE = "Save the filter again from ADI's filter wizard."


@dataclass(frozen=True)
class Filter:
    """A FIR filter's text, and the rates and bandwidths that it sets."""

    text: str  # in the one spelling that the kernel reads; it skips other lines in silence
    taps: int
    decimation: int
    interpolation: int
    sample_rate_hz: int | None  # the rate that enabling it sets, if the file names one
    rx_bandwidth_hz: int | None
    tx_bandwidth_hz: int | None


def read_filter(path: Path) -> Filter:
    """Read and check a .ftr file."""
    return parse_filter(read_text(path, max_bytes=1 << 20), str(path))


def parse_filter(text: str, label: str) -> Filter:
    """Check the text of a .ftr file. `label` names it in errors."""
    values: dict[str, int] = {}
    head, taps = [], []
    for number, raw in enumerate(text.split("\n"), 1):
        line = " ".join(raw.partition("#")[0].upper().split()).rstrip(",; ")
        key = line.partition(" ")[0]
        if not line:
            continue
        if key in _LINES and key not in values and (found := re.fullmatch(_LINES[key], line, re.A)):
            values[key] = int(found[1])
            head.append(line)
        elif found := re.fullmatch(_TAPS, line, re.A):
            pair = int(found[1]), int(found[2] or found[1])
            if not all(-32768 <= tap <= 32767 for tap in pair):
                raise InputError(f"{label}, line {number}: taps have 16 bits. {_CURE}")
            taps.append(f"{pair[0]},{pair[1]}")
        else:
            raise InputError(
                f"{label}, line {number}: {raw.strip()[:40]!r} is neither a pair of whole-number "
                f"taps nor a setting that the chip takes, given once. {_CURE}"
            )
    if not values.keys() >= {"TX", "RX"}:
        raise InputError(
            f"{label}: a filter needs lines like `TX 3 GAIN 0 INT 4` and `RX 3 GAIN -6 DEC 4`. "
            + _CURE
        )
    if len(taps) not in range(16, 129, 16):
        raise InputError(f"{label}: it has {len(taps)} taps, not 16 to 128 in steps of 16. {_CURE}")
    if values.get("RTX") != values.get("RRX"):
        raise InputError(f"{label}: RTX and RRX must end in the same sample rate. {_CURE}")
    return Filter(
        text="\n".join([*head, *taps, "", ""]),
        taps=len(taps),
        decimation=values["RX"],
        interpolation=values["TX"],
        sample_rate_hz=values.get("RRX"),
        rx_bandwidth_hz=values.get("BWRX"),
        tx_bandwidth_hz=values.get("BWTX"),
    )
