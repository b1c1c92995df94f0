"""Interleaved IQ samples: raw, as `iio_readdev` and GNU Radio write them, or with SigMF metadata.

The `sigmf` package refuses much of what real tools write, and rescales samples, so only the few
keys that locate the samples are read here.
"""

import hashlib
import json
import math
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed._text import read_lines, require_file
from testbed.errors import InputError
from testbed.records.foreign.stored import Dtype, Index, Stored, on_disk, parsing, spooled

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
_COMMON_TYPES = "ci16_le (iio_readdev), cf32_le (GNU Radio), ci8 (HackRF) or cu8 (RTL-SDR)"
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_MAX_META_BYTES = 64 << 20
_SampleType = tuple[Dtype, int]  # of one number, and the numbers in a sample: 2 for IQ
_Json = dict[str, Any]
_Place = tuple[Path, int]  # a file in which samples can be read in place, and their byte offset
_Recording = tuple[Stored, float | None]


def parse_sample_type(name: str, where: str) -> _SampleType:
    """Parse a SigMF datatype such as `ci16_le`. Without a byte order it is little-endian."""
    word = name.strip().lower()
    match = _NAME.fullmatch(_ALIASES.get(word, word))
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
    """Return a headerless file as (samples, antennas), of `dtype` or its suffix's sample type."""
    size = require_file(path)
    if not dtype and (dtype := type_from_suffix(path)):
        notes.append(f"{path}: read as {dtype}, by its suffix. {option} changes that.")
    if not dtype:
        raise InputError(
            f"{path} is {size:,} bytes of raw data, with no metadata to give the sample type. "
            f"Give {option}: {_COMMON_TYPES}."
        )
    number, parts = parse_sample_type(dtype, option)
    shape = _count_samples(path, size, number.itemsize * antennas * parts, notes), antennas, parts
    return _as_samples(on_disk(path, number, shape), number)


def _count_samples(path: Path, size: int, sample_bytes: int, notes: list[str]) -> int:
    samples, spare = divmod(size, sample_bytes)
    if samples < 1:
        raise InputError(f"{path} holds no whole sample. Record or copy it again.")
    if spare:
        notes.append(
            f"{path}: the last {spare} bytes are not a whole sample, and were left out. "
            "If the file was not cut short, check the sample type and the number of antennas."
        )
    return samples


def _as_samples(numbers: Stored, number: Dtype) -> Stored:
    """(samples, antennas) in the converter's own counts; unsigned types are centred on zero."""
    middle = 2 ** (8 * number.itemsize - 1) if number.kind == "u" else 0
    is_complex = numbers.shape[2] == 2

    def read(index: Index) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):
            values = numbers.read((*index, slice(None))).astype(np.float64, order="C") - middle
        return (values.view(np.complex128) if is_complex else values)[..., 0]

    return Stored(numbers.shape[:2], is_complex, read)


def find_sigmf(path: Path) -> Path | None:
    """Return the archive or the metadata file that `path` stands for, if it is SigMF."""
    name = path.name.lower()
    if name.endswith(_META) or (name.endswith(_ARCHIVES) and path.exists()):
        return path
    if name.endswith(".sigmf-collection"):
        raise InputError(f"{path} only lists recordings. Name one of their {_META} files.")
    if name.endswith((_DATA, ".sigmf")):
        meta = path.with_suffix(_META.upper() if path.suffix.isupper() else _META)
    else:
        meta = Path(f"{path}{_META}")
    return meta if meta.is_file() else None


def read_sigmf(path: Path, name: str | None, option: str, notes: list[str]) -> _Recording:
    """Return recording `name` as (samples, channels), and its sample rate in Hz if it has one."""
    if path.name.lower().endswith(_ARCHIVES):
        require_file(path)
        with parsing(path, "SigMF archive"), ExitStack() as stack:
            return _read_archive(path, name, option, notes, stack)
    if require_file(path) > _MAX_META_BYTES:
        raise InputError(f"{path} is over {_MAX_META_BYTES >> 20} MiB. Remove some annotations.")
    meta = _parse(path, "\n".join(read_lines(path)))
    data = path.with_suffix(_DATA.upper() if path.suffix.isupper() else _DATA)
    if not data.exists() and (other := meta["global"].get("core:dataset")):
        data = path.parent / Path(str(other)).name
    if not data.is_file():
        raise InputError(
            f"{path} is metadata only ({meta['global']['core:datatype']}, sample rate "
            f"{_rate(meta) or 'not given'}): its samples, {data.name}, are missing. "
            "Put that file beside it."
        )
    size = require_file(data)
    with data.open("rb") as file:
        return _samples(path, meta, file, size, (data, 0), notes)


def _read_archive(
    path: Path, name: str | None, option: str, notes: list[str], stack: ExitStack
) -> _Recording:
    opener: Any
    offsets = {}
    with path.open("rb") as file:
        head = file.read(262)
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        sizes, opener = {item.filename: item.file_size for item in archive.infolist()}, archive.open
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        files = [item for item in tar if item.isfile()]
        sizes, opener = {item.name: item.size for item in files}, tar.extractfile
        if head.endswith(b"ustar"):  # not compressed, so it can be read in place
            offsets = {item.name: item.offset_data for item in files if not item.issparse()}
    stems = [
        key.removesuffix(_META)
        for key in sizes
        if key.endswith(_META) and not Path(key).name.startswith("._")
    ]
    wanted = [stem for stem in stems if len(stems) == 1 or name in (stem, Path(stem).name)]
    if len(wanted) != 1:
        found = f"{', '.join(stems)}. Choose one with {option}" if stems else "no recording"
        raise InputError(f"{path} holds {found}.")
    text = stack.enter_context(opener(wanted[0] + _META)).read(_MAX_META_BYTES)
    meta, data = _parse(path, text), wanted[0] + _DATA
    if data not in sizes:
        raise InputError(f"{path} is metadata only: {data} is missing. Make the archive again.")
    place = (path, offsets[data]) if data in offsets else None
    member: Any = stack.enter_context(opener(data))
    return _samples(path, meta, member, sizes[data], place, notes)


def _parse(path: Path, text: str | bytes) -> _Json:
    try:
        meta = json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Mend it in an editor.") from None
    header = meta.get("global") if isinstance(meta, dict) else None
    if not isinstance(header, dict) or not header.get("core:datatype"):
        raise InputError(f'{path} has no "core:datatype" under "global". Add the sample type.')
    segments = meta.get("captures")
    segments = segments if isinstance(segments, list) else [segments]
    return {"global": header, "captures": [item for item in segments if isinstance(item, dict)]}


def _rate(meta: _Json) -> float | None:
    for section in (meta["global"], *meta["captures"][:1]):
        try:
            rate = float(section.get("core:sample_rate"))
        except (TypeError, ValueError, OverflowError):
            continue
        if 0 < rate < math.inf:
            return rate
    return None


def _count(path: Path, section: _Json, key: str, least: int = 0) -> int:
    value = section.get(key)
    text = str(least if value is None else value).strip().removesuffix(".0")
    if not text.isdecimal() or len(text) > 20 or int(text) < least:
        raise InputError(f'{path}: "{key}" is {value!r}. Make it a whole number from {least} up.')
    return int(text)


def _samples(
    path: Path, meta: _Json, file: BufferedIOBase, size: int, place: _Place | None, notes: list[str]
) -> _Recording:
    header = meta["global"]
    number, parts = parse_sample_type(str(header["core:datatype"]), str(path))
    channels = _count(path, header, "core:num_channels", least=1)
    expected = str(header.get("core:sha512") or "").strip().lower()
    if expected and hashlib.file_digest(file, "sha512").hexdigest() != expected:
        notes.append(f"{path}: the samples fail their checksum, so they were cut or changed.")
    sample_bytes = number.itemsize * channels * parts
    spans = _spans(path, meta, size, sample_bytes)
    size = sum(stop - start for start, stop in spans)
    shape = _count_samples(path, size, sample_bytes, notes), channels, parts
    if place and len(spans) == 1:
        numbers = on_disk(place[0], number, shape, place[1] + spans[0][0])
    else:
        numbers = spooled(path, _pieces(file, spans), number, shape)
    starts = [segment.get("core:sample_start") for segment in meta["captures"]]
    if late := [at for at in starts if isinstance(at, int | float) and at >= shape[0]]:
        notes.append(
            f"{path}: core:sample_start is {late[0]}, past the end of the {shape[0]} samples, "
            "and was ignored."
        )
    return _as_samples(numbers, number), _rate(meta)


def _spans(path: Path, meta: _Json, size: int, sample_bytes: int) -> list[tuple[int, int]]:
    """The byte ranges that hold samples, between the segments' own headers."""
    end = size - _count(path, meta["global"], "core:trailing_bytes")
    spans, start, skipped = [], 0, 0
    for number, segment in enumerate(meta["captures"]):
        if extra := _count(path, segment, "core:header_bytes"):
            before = _count(path, segment, "core:sample_start") if number else 0
            stop = skipped + before * sample_bytes
            spans.append((start, min(stop, end)))
            start, skipped = stop + extra, skipped + extra
    return [(first, last) for first, last in [*spans, (start, end)] if first < last]


def _pieces(file: BufferedIOBase, spans: list[tuple[int, int]]) -> Iterator[bytes]:
    for start, stop in spans:
        file.seek(start)
        for at in range(start, stop, 1 << 20):
            yield file.read(min(1 << 20, stop - at))
