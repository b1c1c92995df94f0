"""Captures and pilots of any supported kind, opened to be read in pieces."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError, explaining
from testbed.records.foreign import iq_files
from testbed.records.foreign.axes import SAMPLE_AXES, apply_slice, default_axes, orient, parse_axes
from testbed.records.foreign.baseband import read_baseband
from testbed.records.foreign.kinds import Kind, identify
from testbed.records.foreign.picking import Variables
from testbed.records.foreign.sigmf import find_sigmf, read_sigmf
from testbed.records.foreign.stored import Stored
from testbed.records.foreign.table import read_sample_table
from testbed.records.foreign.variables import read_variables
from testbed.records.foreign.wav import read_wav

MAX_ANTENNAS = 256
_LARGEST_VALUE = 1e30
_RATE_NAMES = ("fs", "sample_rate", "samplerate", "samp_rate", "sample_rate_hz", "rate_hz")
_CHANNEL_CLOCK = re.compile(r"ch\d+_clock(_hz)?")  # Rohde & Schwarz's name for the sample rate
# Keysight's VSA recordings, as text or MATLAB, give the time between samples and their domain.
_PERIOD_NAME, _DOMAIN_NAME, _SPECTRUM = "xdelta", "xdomain", 1
_Opened = tuple[Stored, list[str] | None, float | None]  # the samples, their axes, and their rate


@dataclass(frozen=True)
class Capture:
    """Samples in a file, in the file's own units, which are read on demand.

    `rate_hz` is None if the file gives no sample rate. `notes` says what had to be assumed.
    """

    path: Path
    rate_hz: float | None
    notes: tuple[str, ...]
    _stored: Stored = field(repr=False)

    @property
    def samples(self) -> int:
        """The number of samples on each antenna."""
        return self._stored.shape[0]

    @property
    def antennas(self) -> int:
        """The number of antennas, or channels."""
        return self._stored.shape[1]

    def read(self, start: int = 0, stop: int | None = None) -> NDArray[np.complex128]:
        """Return samples `start` to `stop`, shaped (antennas, samples)."""
        start, stop, _ = slice(start, stop).indices(self.samples)
        values = self._stored.read((slice(start, max(start, stop)), slice(None)))
        with np.errstate(invalid="ignore", over="ignore"):
            piece = np.ascontiguousarray(values.T, np.complex128)
            bad = ~(np.abs(piece) < _LARGEST_VALUE)
        if bad.any():
            sample, antenna = np.argwhere(bad.T)[0]
            value = piece[antenna, sample]
            what = "infinite" if np.isinf(value) else f"{value:.3g}"
            if np.isnan(value):
                what = "NaN"
            raise InputError(
                f"{self.path}: sample {start + sample} of antenna {antenna}, counted from 0, is "
                f"{what}. Check the sample type, or leave that part out with --slice."
            )
        return piece

    def pieces(self, samples: int = 1 << 16) -> Iterator[NDArray[np.complex128]]:
        """Yield the capture in order, in (antennas, samples) pieces. The last may be short."""
        for start in range(0, self.samples, samples):
            yield self.read(start, start + samples)


def read_capture(
    path: str | Path,
    *,
    var: str | None = None,
    dtype: str | None = None,
    antennas: int | None = None,
    axes: str | None = None,
    select: str | None = None,
) -> Capture:
    """Open SigMF, WAV, raw, NumPy, MATLAB, HDF5, NetCDF or text samples, without loading them.

    `var` names the variable. `dtype`, such as "ci16_le", and `antennas` describe a raw file. `axes`
    names the stored array's axes, as in "antennas,samples", and `select` cuts the array, as in
    "samples=0:1000".
    """
    path = Path(path)
    notes: list[str] = []
    if antennas is not None and not 1 <= antennas <= MAX_ANTENNAS:
        raise InputError(f"--antennas {antennas}: give a number from 1 to {MAX_ANTENNAS}.")
    with explaining(notes, "Note: "):
        stored, names, rate_hz = _open_samples(path, var, dtype, antennas, "--", notes)
        names = parse_axes(axes) if axes else names
        if names is None and "=" in (select or ""):
            names = default_axes(path, stored, notes)
        stored, names, _ = apply_slice(stored, select, names)
        stored = orient(path, stored, names or default_axes(path, stored, notes), select)
        if not stored.is_complex:
            raise InputError(
                f"{path} holds real samples, not IQ: {stored.shape[1]} channel(s) of "
                f"{stored.shape[0]}. If I and Q alternate along the time axis, name it "
                "interleaved in --axes; if they have an axis of their own, name that iq."
            )
    if stored.shape[1] > MAX_ANTENNAS or antennas not in (None, stored.shape[1]):
        conflict = f"--antennas is {antennas}" if antennas else f"the limit is {MAX_ANTENNAS}"
        raise InputError(
            f"{path} reads as {stored.shape[1]} antennas of {stored.shape[0]} samples, but "
            f"{conflict}. Check --axes, or choose antennas with --slice."
        )
    return Capture(path, rate_hz, tuple(notes), stored)


def read_pilot(path: str | Path, *, var: str | None = None, dtype: str | None = None) -> Capture:
    """Open a file of pilots, one in each channel. Unlike a capture, a pilot may be real."""
    path = Path(path)
    notes: list[str] = []
    stored, names, rate_hz = _open_samples(path, var, dtype, None, "--pilot-", notes)
    try:
        stored = orient(path, stored, names or default_axes(path, stored, notes))
    except InputError:
        raise InputError(
            f"{path}: it is not clear which axis of the pilot, {stored}, is time. "
            "Save each pilot as a vector of its own."
        ) from None
    return Capture(path, rate_hz, tuple(notes), stored)


def read_pilots(
    paths: Sequence[Path], names: Sequence[str], dtype: str | None, fallback: str | None
) -> list[Capture]:
    """Open pilots. `names` has one variable for all files, one for each, or several in one file.

    A raw pilot's sample type is `dtype`, or else the one for its suffix, or else `fallback`.
    """
    if len(paths) == 1 and names:
        paths = [paths[0]] * len(names)
    if len(names) not in (0, 1, len(paths)):
        raise InputError(
            f"There are {len(paths)} --pilot and {len(names)} --pilot-var. "
            "Give one name for all the files, or one for each."
        )
    pilots = []
    for path, var in zip(paths, cycle(names or [None])):
        default = None if iq_files.type_from_suffix(path) else fallback
        pilots.append(read_pilot(path, var=var, dtype=dtype or default))
    return pilots


def _open_samples(
    path: Path,
    var: str | None,
    dtype: str | None,
    antennas: int | None,
    prefix: str,
    notes: list[str],
) -> _Opened:
    """Open a file of any kind. In messages, options begin with `prefix`: "--" or "--pilot-"."""
    if dtype:  # A wrong type is refused even for a file that does not need one.
        iq_files.parse_sample_type(dtype, f"{prefix}dtype")
    meta = find_sigmf(path)
    kind = Kind.SIGMF if meta else identify(path)
    if (arrays := read_variables(path, kind, notes)) is not None:
        stored = Variables(path, arrays, f"{prefix}var").pick(var, notes)
        return stored, None, _stated_rate(path, _rate_scalars(arrays), notes)
    if kind is Kind.TEXT:
        stored, names, settings = read_sample_table(path, notes)
        return stored, names, _stated_rate(path, settings, notes)
    if kind is Kind.RAW:
        stored, rate_hz = iq_files.read_raw(path, dtype, antennas, f"{prefix}dtype", notes)
        return stored, SAMPLE_AXES, rate_hz
    if kind is Kind.TOUCHSTONE:
        raise InputError(
            f"{path} is a Touchstone file, which holds a channel and no samples. "
            "Give it to `testbed solve`."
        )
    if kind is Kind.SIGMF:
        stored, rate_hz = read_sigmf(meta or path, var, f"{prefix}var", notes)
        return stored, SAMPLE_AXES, rate_hz
    stored, rate_hz = (read_wav if kind is Kind.WAV else read_baseband)(path, notes)
    if dtype:
        notes.append(f"{path}: its header gives the sample type, so {dtype} was not used for it.")
    return stored, SAMPLE_AXES, rate_hz


def _rate_scalars(arrays: dict[str, Stored]) -> dict[str, float]:
    """Return the file's scalars whose names suggest a sample rate, a period or a domain."""
    return {
        name: float(array.load().item())
        for name, array in arrays.items()
        if _field_name(name) in (*_RATE_NAMES, _PERIOD_NAME, _DOMAIN_NAME)
        if array.size == 1 and not array.is_complex
    }


def _field_name(name: str) -> str:
    field = name.lower().rpartition(".")[2].replace(" ", "_")
    return "fs" if _CHANNEL_CLOCK.fullmatch(field) else field


def _stated_rate(path: Path, settings: dict[str, float], notes: list[str]) -> float | None:
    rates_hz = {}
    for name, value in settings.items():
        word = _field_name(name)
        if word == _DOMAIN_NAME and value == _SPECTRUM:
            raise InputError(f"{path} holds a spectrum, by its {name}. Save the time record.")
        if word in (*_RATE_NAMES, _PERIOD_NAME) and 1e-30 < value < 1e30:
            # The period is rounded, and would otherwise give 999,999.9999 Hz.
            rates_hz[name] = float(f"{1 / value:.9g}") if word == _PERIOD_NAME else value
    if not rates_hz:
        return None
    name, rate_hz = next(iter(rates_hz.items()))
    differing = " Others in it give other rates." if len(set(rates_hz.values())) > 1 else ""
    notes.append(f'{path}: its "{name}" gives a sample rate of {rate_hz:g} Hz.{differing}')
    return rate_hz
