"""Reading a run folder. Nothing here writes, or needs a radio."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from testbed.bench.schema import Bench
from testbed.dsp.chain import Weights
from testbed.errors import InputError
from testbed.model.arrays import Complex, from_words
from testbed.model.network import DIRECTIONS
from testbed.model.results import CalibrationResult, RoundArrays, RunResult
from testbed.model.stored import plain
from testbed.records import rounds
from testbed.records.manifest import MANIFEST, SPARE, Manifest, read_manifest, restore_bench
from testbed.records.result import HeaderRecord, Result, RoundRecord, build_result
from testbed.records.sealed import Arrays, DamageError, Record, read_checked, read_json, read_model
from testbed.records.steps import (
    DATA,
    META,
    WEIGHTS,
    Step,
    StoredStep,
    stated_checksum,
    step_folders,
)
from testbed.solver.channel import with_cell_sizes


@dataclass(frozen=True)
class StepInfo:
    """A recorded step, without its samples."""

    number: int
    purpose: str
    period: int
    transmitters: tuple[str, ...]
    receivers: tuple[str, ...]
    kept: bool  # whether every receiver's samples were stored


def open_run(path: str | os.PathLike[str]) -> "Run":
    """Open the folder of a run or a calibration, finished or not."""
    folder = Path(path)
    if folder.is_file():
        if not (folder.parent / MANIFEST).exists():
            raise InputError(f"{folder} is a file. Give the folder that a run wrote.")
        folder = folder.parent
    return Run(folder, read_manifest(folder))


class Run:
    """A recorded run, as it stood when it was opened. Rounds and steps count from 1."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.kind = manifest.kind
        self.header = HeaderRecord(manifest.header)
        self.sessions: list[Record] = plain(manifest.sessions)  # its start, and each resumption
        self.complete = manifest.status == "complete"
        self.bench: Bench = restore_bench(manifest.bench, folder)
        self._manifest = manifest
        self._round_count = max(manifest.rounds, rounds.last_round(folder))
        self._step_folders = step_folders(folder)
        self._step_count = max([manifest.steps, *self._step_folders])
        self._step_numbers = manifest.only_steps or range(1, self._step_count + 1)

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self._manifest.status}, {self._round_count} rounds>"

    @property
    def rounds(self) -> list[RoundRecord]:
        """The record of every finished round that is intact."""
        return [RoundRecord(each) for each in self._typed_result.rounds]

    @cached_property
    def result(self) -> Result:
        """What result.json holds, rebuilt from the rounds. `damaged` names any that are lost."""
        return Result(self._typed_result, self.folder)

    def arrays(self, round_number: int | None = None) -> Arrays:
        """Return a round's powers, beams, channels and spectra; by default the last round's."""
        if self.kind != "run":
            raise InputError(f"{self.folder} holds a {self.kind}, which has no rounds. Give a run.")
        if not self._round_count:
            # A run that stopped with an error may well stop with it again.
            cause = self._manifest.error or "interrupted"
            cure = "`--resume` goes on with it." if cause == "interrupted" else f"It ended: {cause}"
            raise InputError(f"{self.folder} has no finished round. {cure}")
        if round_number is None:
            intact = self._typed_result.rounds
            round_number = intact[-1].round if intact else self._round_count
        if round_number not in range(1, self._round_count + 1):
            raise InputError(
                f"{self.folder} has no round {round_number}: give 1 to {self._round_count}."
            )
        return rounds.read_named_arrays(self.folder, int(round_number))

    def channel(self, direction: str = "uplink", round: int | None = None) -> Complex:
        """Return the sounded channel, (cells, antennas, all users), where |h|² is SNR per mW."""
        if direction not in ("uplink", "downlink"):
            raise InputError(f'direction {direction!r} is unknown: use "uplink" or "downlink".')
        arrays, key = self.arrays(round), "H" if direction == "uplink" else "H_downlink"
        if key not in arrays:
            raise InputError(
                f"{self.folder} holds no channel, as the distributed method records none. "
                "Run another method to get one."
            )
        return with_cell_sizes(arrays[key], self.bench.topology)

    def steps(self, purpose: str | None = None) -> list[StepInfo]:
        """List the intact steps, or those with one purpose, without reading any samples."""
        return [info for info in self._listing if purpose in (None, info.purpose)]

    def step(self, number: int) -> Step:
        """Return a step as the controller saw it, with its streams recomputed from the words."""
        return self._stored(number).step(self.bench)

    def weights(self, number: int) -> Mapping[str, Weights]:
        """Return every node's weights in a step. They are kept even when the samples are not."""
        return self._stored(number).weights()

    def samples(self, number: int, node: str) -> Complex:
        """Return one node's capture in a step: (antennas, samples), as fractions of full scale."""
        return from_words(self._stored(number).words(node), self.bench.plan_of(node).word_bits)

    def verify(self) -> list[Path]:
        """Check every stored file, and return those that are damaged or missing."""
        folder, damaged = self.folder, []

        def attempt(read: Callable[..., Any], *arguments: object) -> Any:
            """Return what `read` gives, or note the damaged file and return None."""
            try:
                return read(*arguments)
            except DamageError as error:
                damaged.append(error.path)

        attempt(read_model, folder / MANIFEST, Manifest)
        # A run that was killed as it began has neither a spare manifest nor a result.json.
        if self.complete or (folder / SPARE).exists():
            attempt(read_model, folder / SPARE, Manifest)
        if self.complete or (folder / "result.json").exists():
            stored = attempt(read_json, folder / "result.json")
            if stored is not None and not self._agrees_with(stored):
                damaged.append(folder / "result.json")
        checksums = {folder / name: sha512 for name, sha512 in self._manifest.checksums.items()}
        for number in range(1, self._round_count + 1):
            checksums |= attempt(rounds.array_files, folder, number) or {}
        waveforms: set[str] = set()
        steps: list[StoredStep] = [attempt(self._stored, number) for number in self._step_numbers]
        for step in filter(None, steps):
            waveforms.update(*(entry.waveform_files for entry in step.record.weights.values()))
            if step.record.weights_sha512:
                checksums[step.folder / WEIGHTS] = step.record.weights_sha512
            for entry in step.record.captures.values():
                if entry.file:
                    checksums[step.folder / (entry.file + DATA)] = entry.sha512
                    # Viewers annotate this file, so only the checksum that it states is checked.
                    meta = step.folder / (entry.file + META)
                    if attempt(stated_checksum, meta) != entry.sha512:
                        damaged.append(meta)
        for stem in sorted(waveforms):
            if (sha512 := attempt(stated_checksum, folder / (stem + META))) is not None:
                checksums[folder / (stem + DATA)] = sha512
        for path, sha512 in checksums.items():
            attempt(read_checked, path, sha512)
        return list(dict.fromkeys(damaged))

    def _agrees_with(self, stored: Record) -> bool:
        """Return whether result.json, which has no checksum, agrees with the sealed records."""
        if self.result.get("damaged"):
            return True  # there is nothing whole to compare it with
        if self.complete:
            return stored == self.result
        # It is written after the records, so in an unfinished run it may be a round behind.
        records, last = self.rounds, stored.get("rounds_done")
        if type(last) is not int or last not in range(len(records) + 1):
            return False
        latest = records[last - 1] if last else {}
        same_rounds = stored.get("rounds", records[:last]) == records[:last]
        return same_rounds and all(stored.get(way) == latest.get(way) for way in DIRECTIONS)

    @cached_property
    def _typed_result(self) -> RunResult | CalibrationResult:
        found, damaged = [], []
        for number in range(1, self._round_count + 1):
            try:
                found.append(rounds.read_round(self.folder, number))
            except DamageError as error:
                damaged.append(error.path.relative_to(self.folder).as_posix())
        manifest = self._manifest
        return build_result(manifest.header, found, manifest.status, manifest.error, damaged)

    @cached_property
    def _listing(self) -> list[StepInfo]:
        listing = []
        for number, folder in self._step_folders.items():
            with suppress(DamageError):
                record = StoredStep(folder).record
                senders = tuple(name for name, entry in record.weights.items() if entry.precoders)
                kept = all(entry.file for entry in record.captures.values())
                receivers = tuple(record.captures)
                listing.append(
                    StepInfo(number, record.purpose, record.period, senders, receivers, kept)
                )
        return listing

    def _stored(self, number: int) -> StoredStep:
        if number in self._step_folders:
            return StoredStep(self._step_folders[number])
        if number in self._step_numbers:
            raise DamageError(self.folder / "steps" / f"{number:06d}", "it is missing")
        last = self._step_count
        raise InputError(f"{self.folder} has no step {number!r}: it has {last}, counted from 1.")


# These views are for the testbed itself. As methods of `Run` they would be part of the public API.


def result_of(run: Run) -> RunResult | CalibrationResult:
    """Return the model behind `run.result`, whose class tells a run from a calibration."""
    return run._typed_result


def manifest_of(run: Run) -> Manifest:
    """Return the content of a run's run.json."""
    return run._manifest


def arrays_of(run: Run, round_number: int | None = None) -> RoundArrays:
    """Return `run.arrays(round_number)`, sorted into its typed parts."""
    return rounds.group_arrays(run.arrays(round_number), run.bench.topology)
