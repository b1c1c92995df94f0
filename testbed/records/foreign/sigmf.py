"""SigMF recordings: pairs of files, collections of them, and archives.

The `sigmf` package refuses much of what real tools write, and rescales samples, so only the few
keys that locate the samples, or that say where they do not belong together, are read here.
"""

import hashlib
import json
import math
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from datetime import datetime
from io import BufferedIOBase
from itertools import pairwise
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed._text import listed_words, read_lines, require_file
from testbed.errors import InputError
from testbed.records.foreign.iq_files import (
    SamplesAndRate,
    as_samples,
    count_samples,
    parse_sample_type,
)
from testbed.records.foreign.kinds import is_tar
from testbed.records.foreign.stored import Index, Stored, cut, on_disk, parsing, spooled

_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".sigmf.tar", ".sigmf.tar.gz")
_MAX_META_BYTES = 64 << 20
# The specification's own extensions and the testbed's do not change what the samples mean.
_KNOWN_EXTENSIONS = "adsb antenna capture_details signal spatial testbed traceability wifi"
_TIME_RESOLUTION_S = 1.0  # Time stamps may be rounded to whole seconds.
_MOST_LISTED = 5
_Json = dict[str, Any]
_Place = tuple[Path, int]  # a file in which samples can be read in place, and their byte offset
_Recording = tuple[Stored, _Json]  # the samples, (samples, antennas), and their metadata


class _Segment(NamedTuple):
    start: int  # its first sample, counted from the start of the file
    keys: _Json


def find_sigmf(path: Path) -> Path | None:
    """Return the archive or the metadata file that `path` stands for, if its name is SigMF's."""
    name = path.name.lower()
    if name.endswith((_META, _COLLECTION)) or (name.endswith(_ARCHIVES) and path.exists()):
        return path
    beside = path.parent / (path.stem + (_META.upper() if path.suffix.isupper() else _META))
    if name.endswith((_DATA, ".sigmf")):
        return beside if beside.is_file() else None
    if (meta := Path(f"{path}{_META}")).is_file():
        return meta
    with suppress(InputError):
        if beside.is_file() and _dataset(_read_meta(beside)) == path.name:
            return beside
    return None


def read_sigmf(path: Path, name: str | None, option: str, notes: list[str]) -> SamplesAndRate:
    """Return the samples of a metadata file, a collection or an archive.

    A collection's recordings are antennas, unless `name` chooses one of them.
    """
    require_file(path)
    with path.open("rb") as file:
        head = file.read(tarfile.BLOCKSIZE)
    if path.name.lower().endswith(_ARCHIVES) or head.startswith(b"PK") or is_tar(head):
        with parsing(path, "SigMF archive"), ExitStack() as stack:
            stored, meta = _read_archive(path, head, name, option, notes, stack)
    elif path.name.lower().endswith(_COLLECTION):
        stored, meta = _read_collection(
            path,
            _read_json(path),
            lambda stream: _read_pair(path.parent / (stream + _META), notes),
            name,
            option,
            notes,
        )
    else:
        stored, meta = _read_pair(path, notes)
    return stored, _rate(meta)


def _read_pair(path: Path, notes: list[str]) -> _Recording:
    meta = _read_meta(path)
    own = path.with_suffix(_DATA.upper() if path.suffix.isupper() else _DATA)
    files = [path.parent / other, own] if (other := _dataset(meta)) else [own]
    data = next((file for file in files if file.is_file()), None)
    if data is None:
        raise InputError(
            f"{path} is metadata only ({meta['global']['core:datatype']}, sample rate "
            f"{_rate(meta) or 'not given'}): its samples, {files[0].name}, are missing. "
            "Put that file beside it."
        )
    size = require_file(data)
    with data.open("rb") as file:
        return _samples(path, meta, file, size, (data, 0), notes)


def _read_archive(
    path: Path, head: bytes, name: str | None, option: str, notes: list[str], stack: ExitStack
) -> _Recording:
    opener: Any
    offsets = {}
    if head.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        sizes, opener = {item.filename: item.file_size for item in archive.infolist()}, archive.open
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        files = [item for item in tar if item.isfile()]
        sizes, opener = {item.name: item.size for item in files}, tar.extractfile
        if is_tar(head):  # An uncompressed archive can be read in place.
            offsets = {item.name: item.offset_data for item in files if not item.issparse()}
    members = [key for key in sizes if not Path(key).name.startswith("._")]
    stems = [key.removesuffix(_META) for key in members if key.endswith(_META)]

    def read_json(member: str) -> Any:
        return _parse(path, stack.enter_context(opener(member)).read(_MAX_META_BYTES))

    def read_recording(word: str | None) -> _Recording:
        wanted = [stem for stem in stems if len(stems) == 1 or word in (stem, Path(stem).name)]
        if len(wanted) != 1:
            found = f"{', '.join(stems)}. Choose one with {option}" if stems else "no recording"
            raise InputError(f"{path} holds {found}.")
        stem = wanted[0]
        meta = _checked(path, read_json(stem + _META))
        folder = stem.removesuffix(PurePosixPath(stem).name)
        names = [folder + other, stem + _DATA] if (other := _dataset(meta)) else [stem + _DATA]
        data = next((member for member in names if member in sizes), None)
        if data is None:
            raise InputError(
                f"{path} is metadata only: {names[0]} is missing. Make the archive again."
            )
        place = (path, offsets[data]) if data in offsets else None
        member: Any = stack.enter_context(opener(data))
        return _samples(path, meta, member, sizes[data], place, notes)

    collections = [key for key in members if key.endswith(_COLLECTION)]
    if name is None and len(collections) == 1 and len(stems) > 1:
        listing = read_json(collections[0])
        return _read_collection(path, listing, read_recording, None, option, notes)
    return read_recording(name)


def _read_collection(
    path: Path,
    listing: Any,
    read_recording: Callable[[str], _Recording],
    name: str | None,
    option: str,
    notes: list[str],
) -> _Recording:
    """Return a collection's recordings side by side, in its order, with the first's metadata."""
    names = _stream_names(path, listing)
    listed = listed_words(names, _MOST_LISTED)
    if name is not None:
        if name not in names:
            raise InputError(f"{path} lists {listed}. Choose one with {option}.")
        return read_recording(name)
    parts, metas = zip(*map(read_recording, names), strict=True)
    firsts: list[_Json] = [meta["captures"][0] if meta["captures"] else {} for meta in metas]
    for what, values in (
        ("sample rates", map(_rate, metas)),
        ("carriers", (_number(keys, "core:frequency") for keys in firsts)),
        ("kinds of sample", (part.is_complex for part in parts)),
    ):
        if len(set(values) - {None}) > 1:
            raise InputError(
                f"{path}: {listed} have different {what}, so they are not the antennas of one "
                f"capture. Choose one with {option}."
            )
    note = f"{path}: {listed} were read as antennas, in that order."
    starts = {str((keys.get("core:datetime"), keys.get("core:global_index"))) for keys in firsts}
    if len(starts) > 1:
        note += " They state different starts, and were not aligned."
    samples = min(part.shape[0] for part in parts)
    if any(part.shape[0] > samples for part in parts):
        note += f" Their lengths differ, so only the first {samples:,} samples of each were read."
    notes.append(note)
    common = [cut(part, (slice(samples), slice(None))) for part in parts]

    def read(index: Index) -> NDArray[Any]:
        pieces = [part.read((index[0], slice(None))) for part in common]
        return np.concatenate(pieces, axis=-1)[..., index[1]]

    shape = samples, sum(part.shape[1] for part in parts)
    return Stored(shape, parts[0].is_complex, read), next(filter(_rate, metas), metas[0])


def _stream_names(path: Path, listing: Any) -> list[str]:
    """Return a collection's recordings. Each is an object with a name, or a pair (name, hash)."""
    with suppress(LookupError, TypeError, AttributeError):
        streams = listing["collection"]["core:streams"]
        names = [one[0] if isinstance(one, list) else one["name"] for one in streams]
        names = [name.removesuffix(_META) for name in names]
        if names and len(set(names)) == len(names):
            return names
    raise InputError(
        f'{path} does not name each of its recordings once under "core:streams". '
        f"Mend it, or name one of their {_META} files."
    )


def _read_meta(path: Path) -> _Json:
    return _checked(path, _read_json(path))


def _read_json(path: Path) -> Any:
    if require_file(path) > _MAX_META_BYTES:
        raise InputError(f"{path} is over {_MAX_META_BYTES >> 20} MiB. Remove some annotations.")
    return _parse(path, "\n".join(read_lines(path)))


def _parse(path: Path, text: str | bytes) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Mend it in an editor.") from None


def _checked(path: Path, meta: Any) -> _Json:
    header = meta.get("global") if isinstance(meta, dict) else None
    if not isinstance(header, dict) or not header.get("core:datatype"):
        raise InputError(f'{path} has no "core:datatype" under "global". Add the sample type.')
    segments = meta.get("captures")
    segments = segments if isinstance(segments, list) else [segments]
    return {"global": header, "captures": [item for item in segments if isinstance(item, dict)]}


def _dataset(meta: _Json) -> str:
    """Return the file name of a non-conforming dataset, which lies beside its metadata, or ""."""
    return PureWindowsPath(str(meta["global"].get("core:dataset") or "")).name


def _number(section: _Json, key: str) -> float | None:
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        if math.isfinite(value := float(section[key])):
            return value
    return None


def _rate(meta: _Json) -> float | None:
    rates = (_number(keys, "core:sample_rate") for keys in (meta["global"], *meta["captures"][:1]))
    return next((rate for rate in rates if rate and rate > 0), None)


def _whole_number(section: _Json, key: str) -> int | None:
    text = str(section.get(key)).strip().removesuffix(".0")
    return int(text) if re.fullmatch(r"\d{1,20}", text) else None


def _count(path: Path, section: _Json, key: str, least: int = 0) -> int:
    count = least if section.get(key) is None else _whole_number(section, key)
    if count is None or count < least:
        raise InputError(
            f'{path}: "{key}" is {section[key]!r:.60}. Make it a whole number from {least} up.'
        )
    return count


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
    segments = _segments(path, meta, notes)
    end = size - _count(path, header, "core:trailing_bytes")
    spans = _byte_spans(path, segments, end, sample_bytes)
    size = sum(stop - start for start, stop in spans)
    shape = count_samples(path, size, sample_bytes, notes), channels, parts
    if place and len(spans) == 1:
        numbers = on_disk(place[0], number, shape, place[1] + spans[0][0])
    else:
        numbers = spooled(path, _pieces(file, spans), number, shape)
    if late := [segment for segment in segments if segment.start >= shape[0]]:
        notes.append(
            f"{path}: core:sample_start is {late[0].keys['core:sample_start']}, past the end of "
            f"the {shape[0]} samples, and was ignored."
        )
    _note_breaks(path, segments[: len(segments) - len(late)], _rate(meta), notes)
    _note_extensions(path, header.get("core:extensions"), notes)
    return as_samples(numbers, number), meta


def _segments(path: Path, meta: _Json, notes: list[str]) -> list[_Segment]:
    """Return the capture segments in order. SigMF counts the file's first sample as core:offset."""
    # A later segment's start locates its header, if it has one, and must then be valid.
    starts = [
        _count(path, keys, "core:sample_start")
        if at and keys.get("core:header_bytes")
        else _whole_number(keys, "core:sample_start")
        for at, keys in enumerate(meta["captures"])
    ]
    offset = _whole_number(meta["global"], "core:offset") or 0
    if offset:
        note = f"{path}: its first sample, counted as 0 here, is {offset:,} by core:offset."
        if any(start is not None and start < offset for start in starts):
            note += " Its segments begin before that, so they were counted from 0 as well."
            offset = 0
        notes.append(note)
    segments = [
        _Segment(0 if start is None else start - offset, keys)
        for start, keys in zip(starts, meta["captures"], strict=True)
    ]
    return sorted(segments, key=lambda segment: segment.start)


def _byte_spans(
    path: Path, segments: list[_Segment], end: int, sample_bytes: int
) -> list[tuple[int, int]]:
    """Return the byte ranges that hold samples, between the segments' own headers."""
    spans, start, skipped = [], 0, 0
    for number, segment in enumerate(segments):
        if extra := _count(path, segment.keys, "core:header_bytes"):
            stop = skipped + (segment.start if number else 0) * sample_bytes
            spans.append((start, min(stop, end)))
            start, skipped = stop + extra, skipped + extra
    return [(first, last) for first, last in [*spans, (start, end)] if first < last]


def _pieces(file: BufferedIOBase, spans: list[tuple[int, int]]) -> Iterator[bytes]:
    for start, stop in spans:
        file.seek(start)
        for at in range(start, stop, 1 << 20):
            yield file.read(min(1 << 20, stop - at))


def _note_breaks(
    path: Path, segments: list[_Segment], rate_hz: float | None, notes: list[str]
) -> None:
    breaks = [
        (after.start, " and ".join(changes))
        for before, after in pairwise(segments)
        if after.start and (changes := list(_discontinuities(before, after, rate_hz)))
    ]
    if breaks:
        listed = "; ".join(f"at sample {at}, {what}" for at, what in breaks[:_MOST_LISTED])
        if len(breaks) > _MOST_LISTED:
            listed += f"; and {len(breaks) - _MOST_LISTED} more"
        notes.append(
            f"{path} is not one stream, and its segments were joined: {listed}. "
            f"--slice samples=0:{breaks[0][0]} reads the first part alone."
        )


def _discontinuities(before: _Segment, after: _Segment, rate_hz: float | None) -> Iterator[str]:
    if lost := _index_lead(after) - _index_lead(before):
        yield f"core:global_index skips {lost:,} samples"
    elif rate_hz:
        with suppress(KeyError, TypeError, ValueError):
            then, now = (datetime.fromisoformat(s.keys["core:datetime"]) for s in (before, after))
            pause_s = (now - then).total_seconds() - (after.start - before.start) / rate_hz
            if pause_s > _TIME_RESOLUTION_S:
                yield f"core:datetime skips {pause_s:.3g} s"
    for key in ("core:frequency", "core:sample_rate"):
        old, new = _number(before.keys, key), _number(after.keys, key)
        if old is not None and new is not None and old != new:
            yield f"{key} goes from {old:,.12g} to {new:,.12g} Hz"


def _index_lead(segment: _Segment) -> int:
    """Return how many samples the original stream's index is ahead of the recording's."""
    index = _whole_number(segment.keys, "core:global_index")
    return 0 if index is None else index - (_whole_number(segment.keys, "core:sample_start") or 0)


def _note_extensions(path: Path, extensions: object, notes: list[str]) -> None:
    if isinstance(extensions, dict):  # Before SigMF 1.0, each was "optional" or a version.
        extensions = [{"name": k, "optional": v == "optional"} for k, v in extensions.items()]
    unknown = [
        str(one.get("name"))
        for one in (extensions if isinstance(extensions, list) else [])
        if isinstance(one, dict) and str(one.get("optional")).lower() != "true"
        if one.get("name") not in _KNOWN_EXTENSIONS.split()
    ]
    if unknown:
        notes.append(
            f"{path} needs the extension {', '.join(unknown[:_MOST_LISTED])}, which is not "
            "optional and is unknown here. The samples were read without it: check that it does "
            "not change their meaning."
        )
