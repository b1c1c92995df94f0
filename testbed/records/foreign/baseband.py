"""MATLAB's baseband files (.bb), from `comm.BasebandFileWriter`.

MathWorks does not publish the layout. The header opens with 20 bytes of version and the sample
rate, goes on with the carrier and the user's metadata, and closes with the samples' type, the bytes
in a sample, the rows and the columns. Only its two ends are read, and its length follows from the
samples having to fill the rest of the file.
"""

import math
import re
import struct
from pathlib import Path

import numpy as np

from testbed.errors import InputError
from testbed.records.foreign.iq_files import SamplesAndRate, as_samples, count_samples
from testbed.records.foreign.stored import Dtype, on_disk

_RATE_OFFSET = 20
_PLAIN_HEADER_BYTES = 61  # with no metadata
_MAX_HEADER_BYTES = 1 << 20
_METADATA_COUNT_OFFSET = 44
_HEADER_END = struct.Struct("<BIII")  # the type, the bytes in a sample, the rows and the columns
_COLUMN_COUNT = re.compile(rb"[^\0]\0\0\0")  # 1 to 255 columns, so a header could end here
# A type code is Simulink's number for one of its built-in types.
_TYPES = [np.dtype(f"<{code}") for code in ("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4")]
_PART_BY_SAMPLE_BYTES = {16: _TYPES[0], 8: _TYPES[1], 4: _TYPES[4]}


def read_baseband(path: Path, notes: list[str]) -> SamplesAndRate:
    """Return a baseband file's samples and rate."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_MAX_HEADER_BYTES)
    start, number, channels, parts = _layout(path, head, size, notes)
    if channels > 1:
        notes.append(f"{path}: its {channels} channels were taken to be interleaved.")
    samples = count_samples(path, size - start, number.itemsize * channels * parts, notes)
    numbers = on_disk(path, number, (samples, channels, parts), start)
    (rate_hz,) = struct.unpack_from("<d", head, _RATE_OFFSET)
    return as_samples(numbers, number), rate_hz if 0 < rate_hz < math.inf else None


def _layout(path: Path, head: bytes, size: int, notes: list[str]) -> tuple[int, Dtype, int, int]:
    """Return the header's length, one number's type, the channels, and the numbers a sample."""
    for end in (match.end() for match in _COLUMN_COUNT.finditer(head, _PLAIN_HEADER_BYTES - 4)):
        code, stated, rows, columns = _header_end(head, end)
        if rows and not (size - end) % (rows * columns):
            sample_bytes = (size - end) // (rows * columns)
            if stated in (None, sample_bytes) and (found := _type(path, code, sample_bytes, notes)):
                return end, found[0], columns, found[1]
    if size > _PLAIN_HEADER_BYTES and not _has_metadata(head):
        code, stated, rows, columns = _header_end(head, _PLAIN_HEADER_BYTES)
        if stated is None and code < len(_TYPES):
            stated = 2 * _TYPES[code].itemsize
        if columns and stated and (found := _type(path, code, stated, notes)):
            if size - _PLAIN_HEADER_BYTES != rows * columns * stated:
                notes.append(
                    f"{path}: its header gives {rows:,} samples, which is not what follows. All "
                    "of that was read. The file may be cut short."
                )
            return _PLAIN_HEADER_BYTES, found[0], columns, found[1]
    raise InputError(
        f"{path} is a MATLAB baseband file whose header does not account for its {size:,} bytes. "
        "If it was cut short, copy it again. Otherwise read it with comm.BasebandFileReader, and "
        "save the samples in a .mat file."
    )


def _header_end(head: bytes, end: int) -> tuple[int, int | None, int, int]:
    """Return the fields of `_HEADER_END`, for a header of `end` bytes.

    Some files that MATLAB did not write have the metadata count and the type one byte later, and
    no usable sample size.
    """
    code, sample_bytes, rows, columns = _HEADER_END.unpack_from(head, end - _HEADER_END.size)
    if sample_bytes > 0xFF:
        return sample_bytes & 0xFF, None, rows, columns
    return code, sample_bytes, rows, columns


def _has_metadata(head: bytes) -> bool:
    is_late = _header_end(head, _PLAIN_HEADER_BYTES)[1] is None
    return any(head[_METADATA_COUNT_OFFSET + is_late :][:4])


def _type(path: Path, code: int, sample_bytes: int, notes: list[str]) -> tuple[Dtype, int] | None:
    """Return one number's type and the numbers in a sample, or None if no type has this size."""
    if code < len(_TYPES) and sample_bytes / _TYPES[code].itemsize in (1, 2):
        return _TYPES[code], sample_bytes // _TYPES[code].itemsize
    if (number := _PART_BY_SAMPLE_BYTES.get(sample_bytes)) is None:
        return None
    notes.append(f"{path}: its samples were taken as pairs of {number}, by their size.")
    return number, 2
