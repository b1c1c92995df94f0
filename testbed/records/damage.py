"""Checks every file of a run against its checksum."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.records.rounds import read_round_arrays
from testbed.records.sealed import DamageError, read_checked
from testbed.records.sigmf_pairs import DATA, META, stated_checksum
from testbed.records.step_files import StoredStep, step_folders


def find_damage(folder: Path, steps: int, rounds: int) -> list[DamageError]:
    """`steps` and `rounds` are how many the run is known to have had."""
    found: list[DamageError] = []
    for number in range(1, rounds + 1):
        with _noting(found):
            read_round_arrays(folder, number)
    waveforms: set[str] = set()
    present = step_folders(folder)
    for number in range(1, max([steps, *present]) + 1):
        with _noting(found):
            if number not in present:
                raise DamageError(folder / "steps" / f"{number:06d}", "it is missing")
            stored = StoredStep(present[number])
            _check_step(stored, found)
            for entry in stored.record["weights"].values():
                waveforms.update(entry.get("waveform_files", ()))
    for stem in sorted(waveforms):
        with _noting(found):
            read_checked(folder / (stem + DATA), stated_checksum(folder / (stem + META)))
    return found


def _check_step(stored: StoredStep, found: list[DamageError]) -> None:
    if sha512 := stored.record["weights_sha512"]:
        with _noting(found):
            read_checked(stored.folder / "weights.npz", sha512)
    for entry in stored.record["captures"].values():
        if entry["file"] is None:
            continue
        with _noting(found):
            read_checked(stored.folder / (entry["file"] + DATA), entry["sha512"])
        with _noting(found):
            # Viewers add annotations to this file, so only what ties it to the samples is checked.
            meta = stored.folder / (entry["file"] + META)
            if stated_checksum(meta) != entry["sha512"]:
                raise DamageError(meta, "it describes other samples")


@contextmanager
def _noting(found: list[DamageError]) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        found.append(error)
