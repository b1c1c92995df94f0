"""Interleaved IQ samples: their types, and the raw files of `iio_readdev` and GNU Radio."""

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import require_file
from testbed.errors import InputError
from testbed.records.foreign.stored import Dtype, Index, Stored, on_disk

# Other tools' names for the types, which also serve as file suffixes.
_ALIASES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "complex64", "gr_complex"), "cf32_le"),
    **dict.fromkeys(("cf64", "fc64", "complex128"), "cf64_le"),
    **dict.fromkeys(("ci32", "cs32", "sc32"), "ci32_le"),
    **dict.fromkeys(("ci16", "cs16", "sc16"), "ci16_le"),
    **dict.fromkeys(("ci8", "cs8", "sc8"), "ci8"),
    "cu16": "cu16_le",
    "cu8": "cu8",
}
_TYPE_NAME = re.compile(r"([cr])(f64|f32|f16|[iu](?:32|16|8))(?:_([lb])e)?")
_COMMON_TYPES = "ci16_le (iio_readdev), cf32_le (GNU Radio), ci8 (HackRF) or cu8 (RTL-SDR)"
# GNU Radio's File Meta Sink writes a serialised dictionary for each segment of a recording.
GNU_RADIO_HEADER = rb"[\x07\x09]\x07\x02\x00.{0,160}rx_rate"
_GNU_RADIO_TYPES = {0: "i8", 1: "i16", 2: "i32", 5: "f32", 6: "f64"}  # by gr_file_types
_MAX_HEADER_BYTES = 16 << 20
SamplesAndRate = tuple[Stored, float | None]  # (samples, antennas), and Hz if the file gives it


def parse_sample_type(name: str, where: str) -> tuple[Dtype, int]:
    """Return the type of one number, and the numbers in a sample: 2 for IQ, and otherwise 1.

    `name` is a SigMF datatype such as `ci16_le`. Without a byte order it is little-endian.
    """
    word = name.strip().lower()
    match = _TYPE_NAME.fullmatch(_ALIASES.get(word, word))
    if not match:
        raise InputError(
            f'{where}: "{name}" is not a sample type. Use a SigMF name, such as {_COMMON_TYPES}.'
        )
    form, number, order = match.groups()
    code = f"{'>' if order == 'b' else '<'}{number[0]}{int(number[1:]) // 8}"
    return np.dtype(code), 2 if form == "c" else 1


def type_from_suffix(path: Path) -> str | None:
    """Return the SigMF datatype that a suffix such as `.cfile` stands for, if any."""
    return _ALIASES.get(path.suffix.lower().lstrip("."))


def read_raw(
    path: Path, dtype: str | None, antennas: int | None, option: str, notes: list[str]
) -> SamplesAndRate:
    """Return a raw file's samples, and the rate if GNU Radio's detached header lies beside it.

    That header gives the sample type. Otherwise `dtype` does, or else the file's suffix.
    """
    size, rate_hz = require_file(path), None
    if header := _detached_header(path, notes):
        stated, channels, rate_hz = header
        if stated.startswith("c"):
            dtype, antennas = stated, antennas or channels
            notes.append(
                f"{path}.hdr gives {stated}, in vectors of {channels}. They were read as "
                f"{antennas} antenna(s), and --antennas changes that."
            )
        elif not dtype and not type_from_suffix(path):  # I and Q may be stored as real numbers.
            dtype, antennas = stated, antennas or channels
    antennas = antennas or 1
    if not dtype and (dtype := type_from_suffix(path)):
        notes.append(f"{path}: read as {dtype}, by its suffix. {option} changes that.")
    if not dtype:
        raise InputError(
            f"{path} is {size:,} bytes of raw data, with no metadata to give the sample type. "
            f"Give {option}: {_COMMON_TYPES}."
        )
    number, parts = parse_sample_type(dtype, option)
    shape = count_samples(path, size, number.itemsize * antennas * parts, notes), antennas, parts
    return as_samples(on_disk(path, number, shape), number), rate_hz


def _detached_header(path: Path, notes: list[str]) -> tuple[str, int, float | None] | None:
    """Return the sample type, the vectors' length and the rate in GNU Radio's header, if any."""
    if not (header := Path(f"{path}.hdr")).is_file():
        return None
    require_file(header)
    with header.open("rb") as file:
        text = file.read(_MAX_HEADER_BYTES)
    if not re.match(GNU_RADIO_HEADER, text, re.DOTALL):
        return None

    def values(key: bytes, tag: bytes, code: str) -> set[Any]:
        """Return the key's values in all segments. Each follows a byte that tags its type."""
        pattern = b"\x02\x00%c%s%s(.{%d})" % (len(key), key, tag, struct.calcsize(code))
        return {struct.unpack(code, value)[0] for value in re.findall(pattern, text, re.DOTALL)}

    try:
        (item_bytes,), (code,) = values(b"size", b"\x03", ">i"), values(b"type", b"\x03", ">i")
        (is_real,) = values(b"cplx", b"", "?")  # True is tagged 0, and false 1.
        stated = f"{'r' if is_real else 'c'}{_GNU_RADIO_TYPES[code]}_le"
        number, parts = parse_sample_type(stated, str(header))
        channels, spare = divmod(item_bytes, number.itemsize * parts)
    except (ValueError, KeyError):
        channels = spare = 0
    if spare or channels < 1:
        raise InputError(
            f"{header} is GNU Radio's header for {path.name}, and gives no one sample type that "
            "can be read. Move it away, and give --dtype and --antennas."
        )
    rates_hz = {hz for hz in values(b"rx_rate", b"\x04", ">d") if 0 < hz < math.inf}
    if len(rates_hz) > 1:
        notes.append(f"{header}: its segments have different sample rates, so none was taken.")
    return stated, channels, rates_hz.pop() if len(rates_hz) == 1 else None


def count_samples(path: Path, size: int, sample_bytes: int, notes: list[str]) -> int:
    """Return how many whole samples `size` bytes hold."""
    samples, spare = divmod(size, sample_bytes)
    if samples < 1:
        raise InputError(f"{path} holds no whole sample. Record or copy it again.")
    if spare:
        notes.append(
            f"{path}: the last {spare} bytes are not a whole sample, and were left out. "
            "If the file was not cut short, check the sample type and the number of antennas."
        )
    return samples


def as_samples(numbers: Stored, number: Dtype) -> Stored:
    """Turn (samples, antennas, 1 or 2) into samples in the file's own units, centred on zero."""
    middle = 2 ** (8 * number.itemsize - 1) if number.kind == "u" else 0
    is_complex = numbers.shape[2] == 2

    def read(index: Index) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):
            values = numbers.read((*index, slice(None))).astype(np.float64, order="C") - middle
        return (values.view(np.complex128) if is_complex else values)[..., 0]

    return Stored(numbers.shape[:2], is_complex, read)
