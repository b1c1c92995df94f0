"""Checks every file of a run against its checksum."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.records.manifest import MANIFEST, SPARE, Manifest
from testbed.records.rounds import array_files
from testbed.records.sealed import DamageError, read_checked, read_json, read_sealed
from testbed.records.sigmf_pairs import DATA, META, stated_checksum
from testbed.records.step_files import StoredStep, step_folders


def find_damage(folder: Path, manifest: Manifest, rounds: int) -> list[DamageError]:
    """`rounds` is how many the run is known to have had."""
    found: list[DamageError] = []
    with _noting(found):
        read_sealed(folder / MANIFEST)
    for name, read in ((SPARE, read_sealed), ("result.json", read_json)):
        # A run that was killed as it began has neither.
        if manifest.status == "complete" or (folder / name).exists():
            with _noting(found):
                read(folder / name)
    arrays = {folder / name: sha512 for name, sha512 in manifest.checksums.items()}
    for number in range(1, rounds + 1):
        with _noting(found):
            arrays |= array_files(folder, number)
    for path, sha512 in arrays.items():
        with _noting(found):
            read_checked(path, sha512)
    waveforms: set[str] = set()
    present = step_folders(folder)
    for number in range(1, max([manifest.steps, *present]) + 1):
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
