"""Interleaved IQ samples: their types, and the raw files of `iio_readdev` and GNU Radio."""

import re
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


def read_raw(path: Path, dtype: str | None, antennas: int, option: str, notes: list[str]) -> Stored:
    """Return a headerless file as (samples, antennas). Without `dtype`, its suffix gives one."""
    size = require_file(path)
    if not dtype and (dtype := type_from_suffix(path)):
        notes.append(f"{path}: read as {dtype}, by its suffix. {option} changes that.")
    if not dtype:
        raise InputError(
            f"{path} is {size:,} bytes of raw data, with no metadata to give the sample type. "
            f"Give {option}: {_COMMON_TYPES}."
        )
    number, parts = parse_sample_type(dtype, option)
    shape = count_samples(path, size, number.itemsize * antennas * parts, notes), antennas, parts
    return as_samples(on_disk(path, number, shape), number)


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
