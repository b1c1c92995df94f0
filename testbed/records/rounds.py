"""Rounds on disk: their arrays, and then the rounds/NNNNNN.json that commits them."""

import re
from collections.abc import Sequence
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import TypeVar

from testbed.model.network import Topology
from testbed.model.results import (
    ChannelArrays,
    Constellations,
    RoundArrays,
    RoundResult,
    SolutionArrays,
    Spectra,
)
from testbed.model.stored import StoredModel
from testbed.records import sealed
from testbed.records.channels import channel_format
from testbed.records.files import commit_bytes, make_folder, npz_bytes
from testbed.records.sealed import FORMAT, Arrays, DamageError, checksum

Part = TypeVar("Part", SolutionArrays, ChannelArrays, Spectra, Constellations)
_COMPARED_PREFIX = "compared{}_"  # it begins the names of a compared method's arrays


class _RoundFile(StoredModel):
    record: RoundResult
    arrays: dict[str, str]  # the checksum of each of its .npz files, by name


def write_round(folder: Path, result: RoundResult, arrays: RoundArrays) -> None:
    """Store a round's arrays, and then the record that commits them."""
    make_folder(folder / "rounds")
    parts = arrays.solution, arrays.spectra, arrays.constellations
    own = _npz(arrays.topology, *parts, compared=arrays.compared)
    commit_bytes(path := _path(folder, result.round, "npz"), own)
    # The channel is most of a round's size, and only changes when it is sounded again.
    channel = _npz(arrays.topology, arrays.channel)
    sha512 = checksum(channel)
    shared = folder / "rounds" / f"channel-{sha512[:16]}.npz"
    try:
        sealed.read_checked(shared, sha512)
    except DamageError:
        commit_bytes(shared, channel)
    files = {path.name: checksum(own), shared.name: sha512}
    commit_bytes(path.with_suffix(".json"), sealed.seal(_RoundFile(record=result, arrays=files)))


def write_latest(folder: Path, arrays: RoundArrays) -> None:
    """Store solution.npz and channel.npz: copies of the last round's arrays, for other programs."""
    commit_bytes(folder / "solution.npz", _npz(arrays.topology, arrays.solution))
    if arrays.channel:
        commit_bytes(folder / "channel.npz", _npz(arrays.topology, arrays.channel))


def _npz(
    topology: Topology,
    *parts: SolutionArrays | ChannelArrays | Spectra | Constellations | None,
    compared: Sequence[SolutionArrays] = (),
) -> bytes:
    prefixed = [("", part) for part in parts]
    prefixed += [(_COMPARED_PREFIX.format(n), part) for n, part in enumerate(compared, 1)]
    named = {
        prefix + name: array
        for prefix, part in prefixed
        if part
        for name, array in vars(part).items()
        if array is not None
    }
    version = channel_format(topology, named["H"].ndim > 3) if "H" in named else FORMAT
    return npz_bytes({"format": version, **named, **asdict(topology)})


def last_round(folder: Path) -> int:
    """Return the number of the last round that was committed, or 0."""
    stems = (path.stem for path in (folder / "rounds").glob("*.json"))
    return max((int(stem) for stem in stems if re.fullmatch(r"[0-9]{6}", stem)), default=0)


def read_round(folder: Path, number: int) -> RoundResult:
    """Read one round's record."""
    return sealed.read_model(_path(folder, number, "json"), _RoundFile).record


def array_files(folder: Path, number: int) -> dict[Path, str]:
    """Return the files that hold a round's arrays, with their checksums."""
    files = sealed.read_model(_path(folder, number, "json"), _RoundFile).arrays
    return {folder / "rounds" / name: sha512 for name, sha512 in files.items()}


def read_named_arrays(folder: Path, number: int) -> Arrays:
    """Return all of a round's arrays by their stored names."""
    arrays: Arrays = {}
    for path, sha512 in array_files(folder, number).items():
        arrays |= sealed.read_arrays(path, sha512)
    if lacking := [name for name in _required_arrays(SolutionArrays) if name not in arrays]:
        raise DamageError(_path(folder, number, "json"), f"its arrays lack {lacking[0]}")
    return arrays


def group_arrays(arrays: Arrays, topology: Topology) -> RoundArrays:
    """Sort a round's named arrays into the parts that it has."""

    def part(kind: type[Part], prefix: str = "") -> Part | None:
        own = {f.name: arrays[key] for f in fields(kind) if (key := prefix + f.name) in arrays}
        return kind(**own) if own.keys() >= set(_required_arrays(kind)) else None

    solution = part(SolutionArrays)
    assert solution is not None
    compared: list[SolutionArrays] = []
    while found := part(SolutionArrays, _COMPARED_PREFIX.format(len(compared) + 1)):
        compared.append(found)
    others = part(ChannelArrays), part(Spectra), part(Constellations)
    return RoundArrays(topology, solution, *others, tuple(compared))


def _required_arrays(kind: type[Part]) -> list[str]:
    return [field.name for field in fields(kind) if field.default is MISSING]


def _path(folder: Path, number: int, suffix: str) -> Path:
    return folder / "rounds" / f"{number:06d}.{suffix}"
