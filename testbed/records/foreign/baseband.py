"""MATLAB's baseband files (.bb), from `comm.BasebandFileWriter`.

MathWorks does not publish the layout. The header opens with 20 bytes of version and the sample
rate, goes on with the user's metadata, and closes with the samples' type, rows and columns. Only
its two ends are read, and its length follows from the samples having to fill the rest of the file.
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
_METADATA_COUNT = slice(45, 49)  # the bytes that give the number of metadata fields
_PLAIN_HEADER_BYTES = 61  # with no metadata
_MAX_HEADER_BYTES = 1 << 20
_HEADER_END = struct.Struct("<2s2xII")  # two type codes, the rows and the columns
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
        codes, rows, columns = _HEADER_END.unpack_from(head, end - _HEADER_END.size)
        if not rows or (size - end) % (rows * columns):
            continue
        sample_bytes = (size - end) // (rows * columns)
        stated = [_TYPES[code] for code in sorted(codes) if code < len(_TYPES)]
        for number in stated:
            if sample_bytes in (number.itemsize, 2 * number.itemsize):
                return end, number, columns, sample_bytes // number.itemsize
        if sample_bytes in _PART_BY_SAMPLE_BYTES:
            number = _PART_BY_SAMPLE_BYTES[sample_bytes]
            notes.append(f"{path}: its samples were taken as pairs of {number}, by their size.")
            return end, number, columns, 2
    if size > _PLAIN_HEADER_BYTES and not any(head[_METADATA_COUNT]):
        codes, rows, columns = _HEADER_END.unpack_from(head, _PLAIN_HEADER_BYTES - _HEADER_END.size)
        if columns and codes[0] < len(_TYPES):
            notes.append(
                f"{path}: its header gives {rows:,} samples, which is not what follows. All of "
                f"that was read as pairs of {_TYPES[codes[0]]}. The file may be cut short."
            )
            return _PLAIN_HEADER_BYTES, _TYPES[codes[0]], columns, 2
    raise InputError(
        f"{path} is a MATLAB baseband file whose header does not account for its {size:,} bytes. "
        "If it was cut short, copy it again. Otherwise read it with comm.BasebandFileReader, and "
        "save the samples in a .mat file."
    )
