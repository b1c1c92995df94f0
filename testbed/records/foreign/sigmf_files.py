"""SigMF pairs and archives. The `sigmf` package refuses much of what real tools write, and
rescales samples, so only the few keys that locate the samples are read here."""

import hashlib
import json
import math
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, cast

from testbed._text import read_lines, require_file
from testbed.errors import InputError
from testbed.records.foreign.raw import SampleType, as_samples, layout, parse_sample_type
from testbed.records.foreign.stored import Spool, Stored, on_disk, parsing

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_MAX_META_BYTES = 64 << 20
_Json = dict[str, Any]
_Recording = tuple[Stored, float | None]


def find_sigmf(path: Path) -> Path | None:
    """The archive or the metadata file that `path` stands for, if it is SigMF."""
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
    """The samples as (samples, channels), and the sample rate if the metadata has one."""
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
    opener: Callable[[str], Any]
    offsets = {}
    with path.open("rb") as file:
        head = file.read(262)
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        sizes, opener = {item.filename: item.file_size for item in archive.infolist()}, archive.open
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        files = [item for item in tar if item.isfile()]
        sizes, opener = {item.name: item.size for item in files}, cast(Any, tar.extractfile)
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
    return _samples(path, meta, stack.enter_context(opener(data)), sizes[data], place, notes)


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
    path: Path,
    meta: _Json,
    file: IO[bytes],
    size: int,
    place: tuple[Path, int] | None,
    notes: list[str],
) -> _Recording:
    header = meta["global"]
    kind = parse_sample_type(str(header["core:datatype"]), str(path))
    channels = _count(path, header, "core:num_channels", least=1)
    if expected := header.get("core:sha512"):
        digest = hashlib.sha512()
        for piece in _pieces(file, [(0, size)]):
            digest.update(piece)
        if digest.hexdigest() != str(expected).strip().lower():
            notes.append(f"{path}: the samples fail their checksum, so they were cut or changed.")
    spans = _spans(path, meta, size, kind, channels)
    shape = layout(path, sum(stop - start for start, stop in spans), kind, channels, notes)
    if place and len(spans) == 1:
        numbers = on_disk(place[0], kind.number, shape, place[1] + spans[0][0])
    else:
        numbers = Spool(path, _pieces(file, spans)).array(kind.number, shape)
    starts = [segment.get("core:sample_start") for segment in meta["captures"]]
    if late := [at for at in starts if isinstance(at, int | float) and at >= shape[0]]:
        notes.append(
            f"{path}: core:sample_start is {late[0]}, past the end of the {shape[0]} samples, "
            "and was ignored."
        )
    return as_samples(numbers, kind), _rate(meta)


def _spans(
    path: Path, meta: _Json, size: int, kind: SampleType, channels: int
) -> list[tuple[int, int]]:
    """The byte ranges that hold samples, between the segments' own headers."""
    end = size - _count(path, meta["global"], "core:trailing_bytes")
    spans, start, skipped = [], 0, 0
    for number, segment in enumerate(meta["captures"]):
        if extra := _count(path, segment, "core:header_bytes"):
            before = _count(path, segment, "core:sample_start") if number else 0
            stop = skipped + before * kind.size * channels
            spans.append((start, min(stop, end)))
            start, skipped = stop + extra, skipped + extra
    return [(first, last) for first, last in [*spans, (start, end)] if first < last]


def _pieces(file: IO[bytes], spans: list[tuple[int, int]]) -> Iterator[bytes]:
    for start, stop in spans:
        file.seek(start)
        for at in range(start, stop, 1 << 20):
            yield file.read(min(1 << 20, stop - at))
