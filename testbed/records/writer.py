"""Writing a run folder: each step and round is committed as it completes."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from testbed.bench.load import dump_bench
from testbed.bench.schema import Bench
from testbed.errors import InputError, StorageError
from testbed.model.results import CalibrationHeader, RoundArrays, RoundResult, RunHeader, RunStatus
from testbed.model.stored import plain, safe_name
from testbed.records import files, rounds
from testbed.records.manifest import (
    MANIFEST,
    SPARE,
    Manifest,
    Opening,
    portable_bench,
    read_manifest,
    restore_bench,
    versions,
)
from testbed.records.result import Result, build_result
from testbed.records.run import Run, arrays_of
from testbed.records.sealed import DamageError, checksum, seal
from testbed.records.steps import Step, link_step, step_folders, write_step


class RunWriter:
    """The one writer of a folder. Get it from `create` or `resume`, and end it with `finish`."""

    def __init__(self, folder: Path, manifest: Manifest, lock: ExitStack) -> None:
        self.folder = folder
        self.bench = restore_bench(manifest.bench, folder)
        self.sessions = len(manifest.sessions)  # how many times it was opened before
        self.next_step = max([manifest.steps, *step_folders(folder)]) + 1
        self.next_round = max(manifest.rounds, rounds.last_round(folder)) + 1
        opening = Opening(
            time_s=time.time(),
            first_step=self.next_step,
            first_round=self.next_round,
            versions=versions(),
        )
        self._manifest = manifest
        sessions = [*manifest.sessions, opening]
        self._update(sessions=sessions, status="incomplete", error=None, checksums={})
        self._complete_until = self.next_round if manifest.status == "complete" else None
        self._last: RoundResult | None = None
        self._open()
        self._lock: ExitStack | None = lock.pop_all()  # a failure before this line releases it

    @classmethod
    def create(
        cls, folder: Path, bench: Bench, header: RunHeader | CalibrationHeader
    ) -> "RunWriter":
        """Begin a run or a calibration in a folder that holds none."""
        with files.lock_folder(files.make_folder(folder)) as lock:
            if (folder / MANIFEST).exists():
                raise InputError(
                    f"{folder} already holds a run, which is never overwritten. "
                    "Give --out a new folder."
                )
            manifest = Manifest(
                kind="run" if isinstance(header, RunHeader) else "calibration",
                header=header,
                bench=portable_bench(bench, folder),
                sessions=[],
                status="incomplete",
                error=None,
                steps=0,
                rounds=0,
                checksums={},
            )
            return cls(folder, manifest, lock)

    @classmethod
    def resume(cls, folder: Path) -> "RunWriter":
        """Open a folder again, to add to what it holds."""
        read_manifest(folder)  # this refuses a folder that is no run, before a lock file is made
        with files.lock_folder(folder) as lock:
            return cls(folder, read_manifest(folder), lock)

    @property
    def header(self) -> RunHeader | CalibrationHeader:
        """The settings of the run as a whole, as its manifest holds them."""
        return self._manifest.header

    def set_header(self, header: RunHeader | CalibrationHeader) -> None:
        """Store a new header."""
        self._update(header=header)
        self._write_manifest()
        self._write_progress()

    def add_step(self, step: Step) -> None:
        """Commit a step, with the samples of those captures that have their words."""
        if step.number < self.next_step:
            raise ValueError(f"step {step.number} is stored already; the next is {self.next_step}")
        hardware = {name: self._describe_radio(name) for name in step.captures}
        write_step(self.folder, step, self.bench, hardware)
        self.next_step = step.number + 1

    def add_payload(self, number: int, direction: str, user: str, data: bytes, suffix: str) -> None:
        """Store what a user's link delivered in round `number`, with the sent file's `suffix`."""
        index = [each.name for each in self.bench.users].index(user) + 1
        suffix = safe_name(suffix) or "bin"
        name = f"{number:06d}-{direction}-{index:02d}-{safe_name(user)}".rstrip("-")
        self._commit_payload(f"{name}.{suffix}", data)

    def add_round(self, result: RoundResult, arrays: RoundArrays) -> None:
        """Commit the next round."""
        if result.round != self.next_round:
            raise ValueError(f"round {result.round} is out of turn; the next is {self.next_round}")
        rounds.write_round(self.folder, result, arrays)
        self.next_round += 1
        self._last = result
        rounds.write_latest(self.folder, arrays)
        self._write_progress()

    def copy_rounds(self, source: Run, results: Sequence[RoundResult]) -> None:
        """Take over some rounds of another run, with the steps and the payloads behind them.

        The rounds are numbered afresh. The steps keep their numbers, and share their files with
        the source where the file system has hard links.
        """
        numbers = sorted({number for result in results for number in result.step_numbers})
        for number in numbers:
            link_step(source.folder, number, self.folder)
        self.next_step = max(numbers, default=0) + 1
        self._update(only_steps=tuple(numbers))
        for result in results:
            prefix = f"{result.round:06d}"
            for path in source.folder.glob(f"payload/{prefix}-*"):
                name = f"{self.next_round:06d}{path.name.removeprefix(prefix)}"
                self._commit_payload(name, path.read_bytes())
            renumbered = result.model_copy(update={"round": self.next_round})
            self.add_round(renumbered, arrays_of(source, result.round))

    def finish(
        self, status: RunStatus, error: str | None = None, *, keep_empty: bool = True
    ) -> Result:
        """End the run, and return the content of result.json.

        Ending as "incomplete" never fails for lack of space, which would hide the first error. The
        folder is marked as incomplete already. Without `keep_empty`, a new run that fails before
        its first step, as on a busy bench, leaves nothing behind, so the command can be repeated.
        """
        # A failure to end as complete may be followed by a second call.
        lock, self._lock = self._lock or files.lock_folder(self.folder), None
        with lock:
            self._update(status=status, error=error)
            if self.next_round == self._complete_until:
                # A complete run stays complete if it is resumed and fails before adding a round.
                self._update(status="complete", error=None)
            result = Run(self.folder, self._manifest).result
            if status == "complete":
                self._write_end(result)
            elif not keep_empty and not self.sessions and self.next_step == self.next_round == 1:
                self._discard()
            else:
                with suppress(StorageError):
                    self._refresh_latest()  # an interruption may have come in mid-round
                    self._write_end(result)
        return result

    def _commit_payload(self, name: str, data: bytes) -> None:
        files.commit_bytes(files.make_folder(self.folder / "payload") / name, data)

    def _discard(self) -> None:
        # The manifest goes last: until then the folder is a run, and after that it is empty.
        names = ("result.json", "bench.toml", SPARE, MANIFEST, files.SIMULATED_CHANNEL)
        with suppress(OSError):
            for name in names:
                (self.folder / name).unlink(missing_ok=True)

    def _update(self, **fields: object) -> None:
        self._manifest = self._manifest.model_copy(update=fields)

    def _write_end(self, result: Result) -> None:
        files.commit_json(self.folder / "result.json", result)
        names = ("solution.npz", "channel.npz", files.SIMULATED_CHANNEL)
        with files.storing(self.folder):
            present = [path for name in names if (path := self.folder / name).exists()]
            checksums = {path.name: checksum(path.read_bytes()) for path in present}
        self._update(checksums=checksums)
        self._write_manifest()

    def _open(self) -> None:
        for name in (".", "steps", "rounds", "waveforms"):
            files.remove_partial(self.folder / name)
        # The manifest comes first: before it the folder counts as empty, and after it as a run.
        self._write_manifest()
        files.commit_bytes(self.folder / "bench.toml", dump_bench(self._manifest.bench).encode())
        self._refresh_latest()
        self._write_progress()

    def _refresh_latest(self) -> None:
        """Write solution.npz and channel.npz again from the last committed round."""
        if number := rounds.last_round(self.folder):
            with suppress(DamageError):
                self._last = rounds.read_round(self.folder, number)
                arrays = rounds.read_named_arrays(self.folder, number)
                rounds.write_latest(self.folder, rounds.group_arrays(arrays, self.bench.topology))

    def _write_manifest(self) -> None:
        self._update(steps=self.next_step - 1, rounds=self.next_round - 1)
        for name in (MANIFEST, SPARE):
            files.commit_bytes(self.folder / name, seal(self._manifest))

    def _write_progress(self) -> None:
        """Store result.json without the history, which would slow each round more than the last."""
        result = plain(build_result(self.header, [self._last] if self._last else [], "incomplete"))
        del result["rounds"]
        result["rounds_done"] = self.next_round - 1
        files.commit_json(self.folder / "result.json", result)

    def _describe_radio(self, name: str) -> str:
        device, expected = self.header.devices.get(name), self.bench.radios
        if device is None:
            return f"{expected} radio"
        serial = f", serial {device.serial}" if device.serial else ""
        return f"{device.radio_kind(expected)} radio, board {device.board}{serial}"
