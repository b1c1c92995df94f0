"""The AD9361's FIR filter files (.ftr), as ADI's filter wizard and oscilloscope save them."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from testbed._text import read_lines, require_file
from testbed.dsp.chain import SignalPlan
from testbed.errors import InputError
from testbed.model.arrays import Real, db, from_db
from testbed.model.devices import STANDARD_FILTER, FilterGain

_NUMBER = r"[-+]?\d{1,12}"
_LINES = {
    "TX": r"TX [123] GAIN (?P<gain>-6|0) INT (?P<value>[124])",
    "RX": r"RX [123] GAIN (?P<gain>-12|-6|0|\+?6) DEC (?P<value>[124])",
    "RTX": r"RTX(?: \d{1,12}){5} (?P<value>\d{1,12})",
    "RRX": r"RRX(?: \d{1,12}){5} (?P<value>\d{1,12})",
    "BWTX": r"BWTX (?P<value>\d{1,12})",
    "BWRX": r"BWRX (?P<value>\d{1,12})",
}
_TAPS = rf"({_NUMBER})(?: ?[,; ] ?({_NUMBER}))?"
_CURE = "Save the filter again from ADI's filter wizard."
_MAX_BYTES = 1 << 20
_UNIT_TAP = 32768
_SIGNAL_GRID = np.linspace(-0.5, 0.5, 257)  # frequencies across the signal, in signal widths
_NYQUIST_GRID = np.linspace(0, 0.5, 2049)  # all frequencies, in cycles per sample
_LEAST_GAIN_DB = -40.0
_MAX_X4_RATE_HZ = 20e6  # Up to this rate, pyadi-iio's standard filter interpolates by four.


@dataclass(frozen=True)
class Filter:
    """A FIR filter's text, its taps and its rates."""

    text: str  # in the one spelling that the kernel reads, since it silently skips other lines
    decimation: int
    interpolation: int
    sample_rate_hz: int | None  # the rate that enabling it sets, if the file names one
    tx_taps: tuple[float, ...]  # as fractions, with the GAIN fields counted in
    rx_taps: tuple[float, ...]

    @property
    def tx_peak_db(self) -> float:
        """The transmit filter's greatest gain at any frequency."""
        return float(db(self._tx_power(_NYQUIST_GRID).max()))

    def gain(self, plan: SignalPlan, label: str) -> FilterGain:
        """Return the filter's gains over the signal's band. `label` names the filter in errors."""
        band = (plan.if_ratio + plan.band.occupancy * _SIGNAL_GRID) / plan.oversampling
        tx, rx = self._tx_power(band), _power(self.rx_taps, band / self.decimation)
        if min(tx.mean(), rx.mean()) < from_db(_LEAST_GAIN_DB):
            raise InputError(
                f"{label} passes almost none of the signal. Use one whose passband reaches "
                f"{(plan.if_ratio + 0.5) * plan.symbol_rate_hz:g} Hz, or raise rf.oversampling."
            )
        return FilterGain(
            name=hashlib.sha256(self.text.encode()).hexdigest()[:12],
            tx_db=float(db(tx.mean())),
            rx_db=float(db(rx.mean())),
            tx_centre_db=float(db(tx[len(tx) // 2])),
            tx_peak_db=self.tx_peak_db,
        )

    def _tx_power(self, frequency: Real) -> Real:
        """Return the power gain |H(f / L)|² / L², since the chip interpolates by L with zeros."""
        return _power(self.tx_taps, frequency / self.interpolation) / self.interpolation**2


def _power(taps: tuple[float, ...], frequency: Real) -> Real:
    return np.asarray(np.abs(np.polyval(taps, np.exp(2j * np.pi * frequency))) ** 2)


def assumed_gain(path: Path | None, plan: SignalPlan) -> FilterGain:
    """Return the gains of a filter file, or of pyadi-iio 0.0.21's filter, with no radio to ask."""
    if path:
        return read_filter(path).gain(plan, str(path))
    # The taps of pyadi-iio's ×4 filter sum to 2, like those of its ×2 filters, so it loses 6 dB.
    tx_db = float(db(1 / 4)) if plan.sample_rate_hz <= _MAX_X4_RATE_HZ else 0.0
    return FilterGain(STANDARD_FILTER, tx_db, 0.0, tx_db, tx_db)


def read_filter(path: Path) -> Filter:
    """Read and check a .ftr file. Its comments may be in any code page."""
    if (size := require_file(path)) > _MAX_BYTES:
        raise InputError(f"{path} has {size:,} bytes, far more than a filter has. {_CURE}")
    return parse_filter("\n".join(read_lines(path)), str(path))


def parse_filter(text: str, label: str) -> Filter:
    """Check the text of a .ftr file. `label` names it in errors."""
    values: dict[str, int] = {}
    head, taps, scales = [], [], {}
    for number, raw in enumerate(text.split("\n"), 1):
        line = " ".join(raw.partition("#")[0].upper().split()).rstrip(",; ")
        key = line.partition(" ")[0]
        if not line:
            continue
        if key in _LINES and key not in values and (found := re.fullmatch(_LINES[key], line, re.A)):
            values[key] = int(found["value"])
            if key in ("TX", "RX"):
                scales[key] = 2 ** (int(found["gain"]) / 6) / _UNIT_TAP
                # Load both channels, since a channel left out would keep taps of unknown gain.
                line = f"{key} 3{line[4:]}"
            head.append(line)
        elif found := re.fullmatch(_TAPS, line, re.A):
            pair = int(found[1]), int(found[2] or found[1])
            if not all(-32768 <= tap <= 32767 for tap in pair):
                raise InputError(f"{label}, line {number}: taps have 16 bits. {_CURE}")
            taps.append(pair)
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
        text="\n".join([*head, *(f"{tx},{rx}" for tx, rx in taps), "", ""]),
        decimation=values["RX"],
        interpolation=values["TX"],
        sample_rate_hz=values.get("RRX"),
        tx_taps=tuple(tx * scales["TX"] for tx, _ in taps),
        rx_taps=tuple(rx * scales["RX"] for _, rx in taps),
    )
