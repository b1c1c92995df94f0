"""Writes a run folder, committing each step and round as it completes."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import tomli_w

from testbed.bench.schema import Bench
from testbed.errors import InputError, StorageError
from testbed.model.stored import plain
from testbed.records import rounds
from testbed.records.files import (
    SIMULATED_CHANNEL,
    commit_bytes,
    commit_json,
    make_folder,
    remove_partial,
    storing,
)
from testbed.records.lock import lock_folder
from testbed.records.manifest import (
    MANIFEST,
    Manifest,
    new_session,
    portable_tables,
    read_manifest,
    restore_bench,
    write_manifest,
)
from testbed.records.result import build_result
from testbed.records.run import Run
from testbed.records.sealed import Arrays, DamageError, Record, checksum
from testbed.records.step_files import step_folders, write_step
from testbed.records.steps import Step


class RunWriter:
    """The one writer of a folder. Get it from `create` or `resume`, and end it with `finish`."""

    def __init__(self, folder: Path, manifest: Manifest, lock: BinaryIO) -> None:
        self.folder = folder
        self.bench = restore_bench(manifest.bench, folder)
        self.sessions = len(manifest.sessions)  # how many times it was opened before
        self.next_step = max([manifest.steps, *step_folders(folder)]) + 1
        self.next_round = max(manifest.rounds, rounds.last_round(folder)) + 1
        sessions = [*manifest.sessions, new_session(self.next_step, self.next_round)]
        self._manifest = Manifest(manifest.kind, manifest.header, manifest.bench, sessions)
        self._complete_until = self.next_round if manifest.status == "complete" else None
        self._lock = lock
        self._last: Record | None = None
        self._open()

    @classmethod
    def create(
        cls, folder: Path, bench: Bench, header: Record, *, kind: str = "run"
    ) -> "RunWriter":
        lock = lock_folder(make_folder(folder))
        try:
            if (folder / MANIFEST).exists():
                raise InputError(
                    f"{folder} already holds a run, which is never overwritten. "
                    "Give --out a new folder, or add --resume."
                )
            return cls(folder, Manifest(kind, plain(header), portable_tables(bench, folder)), lock)
        except BaseException:
            lock.close()
            raise

    @classmethod
    def resume(cls, folder: Path) -> "RunWriter":
        read_manifest(folder)  # so that no lock file is left in a folder that is not a run
        lock = lock_folder(folder)
        try:
            return cls(folder, read_manifest(folder), lock)
        except BaseException:
            lock.close()
            raise

    @property
    def header(self) -> Record:
        return self._manifest.header

    def update_header(self, **fields: Any) -> None:
        self._manifest = replace(self._manifest, header={**self.header, **plain(fields)})
        self._write_manifest()
        self._write_progress()

    def add_step(self, step: Step) -> None:
        if step.number < self.next_step:
            raise ValueError(f"step {step.number} is stored already; the next is {self.next_step}")
        hardware = {name: self._hardware(name) for name in step.captures}
        write_step(self.folder, step, self.bench.plan, hardware)
        self.next_step = step.number + 1

    def add_round(self, record: Record, arrays: Arrays) -> None:
        record = {"round": self.next_round, **record}
        if record["round"] != self.next_round:
            raise ValueError(
                f"round {record['round']} is out of turn; the next is {self.next_round}"
            )
        rounds.write_round(self.folder, self.next_round, record, arrays)
        self.next_round += 1
        self._last = record
        rounds.write_latest(self.folder, arrays)
        self._write_progress()

    def finish(self, status: str, error: str | None = None) -> Record:
        """Ends the run, and returns the content of result.json.

        Ending as "incomplete" never fails for lack of space, which would hide the first error:
        the folder says so already.
        """
        if status not in ("complete", "incomplete"):
            raise ValueError(f"{status!r} is not a status")
        # A failure to end as complete may be followed by a second call.
        with lock_folder(self.folder) if self._lock.closed else self._lock:
            self._manifest = replace(self._manifest, status=status, error=error)
            if self.next_round == self._complete_until:
                # A needless resumption that fails takes nothing from a complete run.
                self._manifest = replace(self._manifest, status="complete", error=None)
            result = Run(self.folder, self._manifest).result
            if status == "complete":
                self._write_end(result)
            else:
                with suppress(StorageError):
                    self._refresh_latest()  # an interruption may have come in mid-round
                    self._write_end(result)
        return result

    def _write_end(self, result: Record) -> None:
        commit_json(self.folder / "result.json", result)
        names = ("solution.npz", "channel.npz", SIMULATED_CHANNEL)
        with storing(self.folder):
            present = [path for name in names if (path := self.folder / name).exists()]
            checksums = {path.name: checksum(path.read_bytes()) for path in present}
        self._manifest = replace(self._manifest, checksums=checksums)
        self._write_manifest()

    def _open(self) -> None:
        for name in (".", "steps", "rounds", "waveforms"):
            remove_partial(self.folder / name)
        # The manifest comes first: before it the folder counts as empty, and after it as a run.
        self._write_manifest()
        commit_bytes(self.folder / "bench.toml", tomli_w.dumps(self._manifest.bench).encode())
        self._refresh_latest()
        self._write_progress()

    def _refresh_latest(self) -> None:
        if number := rounds.last_round(self.folder):
            with suppress(DamageError):
                self._last = rounds.read_round(self.folder, number)
                rounds.write_latest(self.folder, rounds.read_round_arrays(self.folder, number))

    def _write_manifest(self) -> None:
        counted = replace(self._manifest, steps=self.next_step - 1, rounds=self.next_round - 1)
        write_manifest(self.folder, counted)

    def _write_progress(self) -> None:
        """result.json without the history, which would make each round slower than the last."""
        result = build_result(self.header, [self._last] if self._last else [], "incomplete")
        del result["rounds"]
        commit_json(self.folder / "result.json", {**result, "rounds_done": self.next_round - 1})

    def _hardware(self, name: str) -> str:
        device = (self.header.get("devices") or {}).get(name, {})
        details = (f"{key} {device[key]}" for key in ("board", "serial") if device.get(key))
        radios = self.header.get("radios", self.bench.radios)
        return ", ".join([f"{radios} radio", *details])
