"""IQ in WAV files, as SDR#, SDR++, HDSDR and GNU Radio record it: I on the left, Q on the right.

Recorders that are stopped or that stream leave wrong sizes, and 24-bit samples cannot be mapped
into memory, so neither `wave` nor SciPy would do.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.records.foreign.iq_files import SamplesAndRate, as_samples, count_samples
from testbed.records.foreign.stored import Index, Shape, Stored, on_disk, parsing

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_WIDTHS = {_PCM: (1, 2, 3, 4, 8), _FLOAT: (4, 8)}  # in bytes
_SEE_DS64 = 0xFFFFFFFF  # in RF64, a length that refers to the 64-bit one in the ds64 chunk
_MAX_CHUNKS = 10_000
_CHUNK_NAME = re.compile(rb"[A-Za-z_][ -~]{3}")


def read_wav(path: Path, notes: list[str]) -> SamplesAndRate:
    """Return a WAV file's samples and rate.

    Each pair of channels is one antenna's I and Q. With an odd number of channels, the samples are
    real.
    """
    size = path.stat().st_size
    with parsing(path, "WAV"), path.open("rb") as file:
        order = ">" if file.read(4) == b"RIFX" else "<"
        chunks: dict[bytes, tuple[int, int]] = {}
        for name, start, length in _chunks(file, order, 12, size):
            chunks.setdefault(name, (start, length))
            if b"fmt " in chunks and b"data" in chunks:
                break
        else:
            raise ValueError("its format or its samples are missing")
        file.seek(chunks[b"fmt "][0])
        described = file.read(28)
        tag, channels, rate_hz, _, frame_bytes, bits = struct.unpack_from(
            order + "HHIIHH", described
        )
        if tag == _EXTENSIBLE:
            (tag,) = struct.unpack_from(order + "I", described, 24)
        start, stated = chunks[b"data"]
        length = _data_bytes(file, order, start, stated, size)
    width = frame_bytes // max(channels, 1)
    if width not in _WIDTHS.get(tag, ()) or width * channels != frame_bytes or bits > 8 * width:
        raise InputError(
            f"{path} is a WAV file of encoding {tag}, with {channels} channel(s) of {bits} bits in "
            f"{frame_bytes} bytes. Convert it to plain PCM or float, as with "
            "`sox IN -e floating-point OUT.wav`."
        )
    if length != stated:
        notes.append(
            f"{path}: its header gives {stated:,} bytes of samples, but {length:,} follow, and "
            "those were read. The recording was streamed, or cut short."
        )
    if channels > 2 and channels % 2 == 0:
        notes.append(f"{path}: its {channels} channels were read as I and Q in turn.")
    parts = 2 - channels % 2
    shape = count_samples(path, length, frame_bytes, notes), channels // parts, parts
    if width == 3:
        number, numbers = np.dtype("i4"), _int24_on_disk(path, shape, start, order)
    else:
        integer = "u" if width == 1 else "i"  # Only 8-bit PCM is unsigned.
        number = np.dtype(f"{order}{'f' if tag == _FLOAT else integer}{width}")
        numbers = on_disk(path, number, shape, start)
    return as_samples(numbers, number), float(rate_hz) or None


def _chunks(file: IO[bytes], order: str, at: int, size: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's name, start and stated length, from byte `at` until one is invalid."""
    data_bytes = _SEE_DS64
    for _ in range(_MAX_CHUNKS):
        file.seek(min(at, size))
        head = file.read(25)
        if head[:1] == b"\0" or (at % 2 and not _CHUNK_NAME.match(head)):
            at, head = at + 1, head[1:]  # Skip an odd chunk's padding, which some writers omit.
        if len(head) < 8 or not _CHUNK_NAME.match(head):
            return
        name, length = struct.unpack_from(order + "4sI", head)
        if name == b"ds64":
            (data_bytes,) = struct.unpack_from("<Q", head, 16)
        elif name == b"data" and length == _SEE_DS64:
            length = data_bytes
        yield name, at + 8, length
        at += 8 + length


def _data_bytes(file: IO[bytes], order: str, start: int, stated: int, size: int) -> int:
    """Return the stated length if only chunks or a tag follow it, or else the rest of the file."""
    end = start + stated
    if end > size:
        return size - start
    file.seek(end)
    if size - end <= stated % 2 or re.match(rb"\0?(TAG|ID3)", file.read(4)):
        return stated
    after = next(_chunks(file, order, end, size), None)
    is_chunk = after is not None and (after[0] == b"LIST" or after[1] + after[2] <= size)
    return stated if is_chunk else size - start


def _int24_on_disk(path: Path, shape: Shape, start: int, order: str) -> Stored:
    octets = on_disk(path, np.dtype("u1"), (*shape, 3), start)
    weights = np.array([1, 1 << 8, 1 << 16])[:: -1 if order == ">" else 1]

    def read(index: Index) -> NDArray[Any]:
        unsigned = octets.read((*index, slice(None))) @ weights
        return np.asarray((unsigned ^ (1 << 23)) - (1 << 23))

    return Stored(shape, False, read)
