"""Interleaved samples with no header, as `iio_readdev`, GNU Radio and SigMF store them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.stored import Index, Stored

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
_NAME = re.compile(r"([cr])(f64|f32|f16|[iu](?:32|16|8))(?:_([lb])e)?")
COMMON_TYPES = "ci16_le (iio_readdev), cf32_le (GNU Radio), ci8 (HackRF) or cu8 (RTL-SDR)"


@dataclass(frozen=True)
class SampleType:
    number: np.dtype[Any]
    is_complex: bool

    @property
    def size(self) -> int:
        return self.number.itemsize * (1 + self.is_complex)


def parse_sample_type(name: str, where: str) -> SampleType:
    """A SigMF datatype such as `ci16_le`. Without a byte order it is little-endian."""
    word = name.strip().lower()
    match = _NAME.fullmatch(_ALIASES.get(word, word))
    if not match:
        raise InputError(
            f'{where}: "{name}" is not a sample type. Use a SigMF name, such as {COMMON_TYPES}.'
        )
    form, number, order = match.groups()
    code = f"{'>' if order == 'b' else '<'}{number[0]}{int(number[1:]) // 8}"
    return SampleType(np.dtype(code), form == "c")


def type_from_suffix(path: Path) -> str | None:
    return _ALIASES.get(path.suffix.lower().lstrip("."))


def layout(
    path: Path, size: int, kind: SampleType, antennas: int, notes: list[str]
) -> tuple[int, int, int]:
    """The shape of `size` bytes, as (samples, antennas, numbers in a sample)."""
    samples, spare = divmod(size, kind.size * antennas)
    if samples < 1:
        raise InputError(f"{path} holds no whole sample. Record or copy it again.")
    if spare:
        notes.append(
            f"{path}: the last {spare} bytes are not a whole sample, and were left out. "
            "If the file was not cut short, check the sample type and the number of antennas."
        )
    return samples, antennas, 1 + kind.is_complex


def as_samples(numbers: Stored, kind: SampleType) -> Stored:
    """(samples, antennas) in the converter's own counts; unsigned types are centred on zero."""
    middle = 2 ** (8 * kind.number.itemsize - 1) if kind.number.kind == "u" else 0

    def read(index: Index) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):
            values = numbers.read((*index, slice(None))).astype(np.float64, order="C") - middle
        return (values.view(np.complex128) if kind.is_complex else values)[..., 0]

    return Stored(numbers.shape[:2], kind.is_complex, read)
