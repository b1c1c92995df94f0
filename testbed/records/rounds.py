"""Rounds on disk: their arrays, and then the rounds/NNNNNN.json that commits them."""

import re
from pathlib import Path

from testbed.records.files import commit_bytes, commit_npz, make_folder, npz_bytes
from testbed.records.sealed import (
    FORMAT,
    Arrays,
    DamageError,
    Record,
    checksum,
    read_arrays,
    read_checked,
    read_sealed,
    seal,
)

_SOLUTION = ("uplink_power", "downlink_power", "combiners", "precoders")
_CHANNEL = (
    *("H", "H_downlink", "H_uncertainty", "H_downlink_uncertainty"),
    *("response", "response_downlink", "subcarrier_hz"),
)


def write_round(folder: Path, number: int, record: Record, arrays: Arrays) -> None:
    make_folder(folder / "rounds")
    own = npz_bytes({"format": FORMAT, **{k: v for k, v in arrays.items() if k not in _CHANNEL}})
    commit_bytes(_path(folder, number, "npz"), own)
    # The channel is most of a round's size, and only changes when it is sounded again.
    channel = npz_bytes({"format": FORMAT, **{k: arrays[k] for k in _CHANNEL if k in arrays}})
    sha512 = checksum(channel)
    shared = folder / "rounds" / f"channel-{sha512[:16]}.npz"
    try:
        read_checked(shared, sha512)
    except DamageError:
        commit_bytes(shared, channel)
    files = {_path(folder, number, "npz").name: checksum(own), shared.name: sha512}
    commit_bytes(_path(folder, number, "json"), seal({"record": record, "arrays": files}))


def write_latest(folder: Path, arrays: Arrays) -> None:
    """The copies of the last round that other programs read."""
    for name, keys in (("solution.npz", _SOLUTION), ("channel.npz", _CHANNEL)):
        if chosen := {key: arrays[key] for key in keys if key in arrays}:
            commit_npz(folder / name, format=FORMAT, **chosen)


def last_round(folder: Path) -> int:
    """The highest number that was committed, or 0."""
    stems = (path.stem for path in (folder / "rounds").glob("*.json"))
    return max((int(stem) for stem in stems if re.fullmatch(r"[0-9]{6}", stem)), default=0)


def read_round(folder: Path, number: int) -> Record:
    record: Record = read_sealed(_path(folder, number, "json"))["record"]
    return record


def read_rounds(folder: Path, count: int) -> tuple[list[Record], list[DamageError]]:
    """The rounds that are intact, and what is wrong with the others."""
    records, damage = [], []
    for number in range(1, count + 1):
        try:
            records.append(read_round(folder, number))
        except DamageError as error:
            damage.append(error)
    return records, damage


def array_files(folder: Path, number: int) -> dict[Path, str]:
    """The files that hold a round's arrays, with their checksums."""
    files = read_sealed(_path(folder, number, "json"))["arrays"]
    return {folder / "rounds" / name: sha512 for name, sha512 in files.items()}


def read_round_arrays(folder: Path, number: int) -> Arrays:
    arrays: Arrays = {}
    for path, sha512 in array_files(folder, number).items():
        arrays |= read_arrays(path, sha512)
    return arrays


def _path(folder: Path, number: int, suffix: str) -> Path:
    return folder / "rounds" / f"{number:06d}.{suffix}"
