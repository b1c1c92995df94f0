"""A bench held open for calibration, which commits each record as it is measured."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from testbed.bench.schema import Bench
from testbed.calibration.findings import Finding
from testbed.calibration.plans import Plan
from testbed.control.preparation import power_cycled
from testbed.control.rig import Progress, Rig, open_rig
from testbed.control.stored_calibration import identify
from testbed.model.calibration import CalibrationEntry, CalibrationRecord, CheckEntry
from testbed.model.results import CalibrationHeader
from testbed.records.calibration import RECORDS, write_record
from testbed.records.files import make_folder, new_folder
from testbed.records.result import Result
from testbed.records.writer import RunWriter

# Simulated radios are switched off and on between a calibration and any run.
_OWN_POWER_CYCLE = 1_000_000


class CalibrationSession:
    """Turns the procedures' findings into stored records. Get it from `open_calibration`."""

    def __init__(self, rig: Rig, writer: RunWriter, header: CalibrationHeader) -> None:
        self.rig, self._writer, self._header = rig, writer, header
        self.result: Result | None = None  # set when it ends
        self._devices = identify(rig.bench, rig.nodes.info)
        self._update_header(devices=rig.nodes.info)

    def store(self, plan: Plan, findings: Iterable[Finding]) -> None:
        """Commit each finding as it comes. Later procedures can use those that pass."""
        rig, bench, writer = self.rig, self.rig.bench, self._writer
        first = done = writer.next_step
        for finding in findings:
            # Findings that come together share their steps.
            first, done = (done if writer.next_step > done else first), writer.next_step
            record = CalibrationRecord(
                kind=plan.kind,
                radio=finding.radio,
                port=finding.port,
                device=self._devices[finding.radio],
                carrier_hz=bench.rf.carrier_hz,
                sample_rate_hz=bench.plan.sample_rate_hz,
                symbol_rate_hz=bench.rf.symbol_rate_hz,
                time_s=time.time(),
                calibration=self._header.calibration_id,
                steps=(first, done - 1) if done > first else (),
                plan=dict(plan.numbers),
                summary=finding.summary,
                checks=finding.checks,
                values=finding.values,
            )
            write_record(writer.folder / RECORDS, record)
            results = [*self._header.results, _entry(record)]
            passed, retakes = all(each.passed for each in results), rig.retakes_at(rig.gains)
            self._update_header(results=results, passed=passed, retakes=retakes)
            if bench.calibration:
                write_record(bench.calibration, record)
            if record.passed:
                rig.calibration[record.kind, record.radio] = record

    def _update_header(self, **fields: object) -> None:
        self._header = self._header.model_copy(update=fields)
        self._writer.set_header(self._header)


def _entry(record: CalibrationRecord) -> CalibrationEntry:
    return CalibrationEntry(
        kind=record.kind,
        radio=record.radio,
        port=record.port,
        summary=record.summary,
        passed=record.passed,
        checks=[CheckEntry(**dict(check), passed=check.passed) for check in record.checks],
        file=f"{RECORDS}/{record.file_name}",
    )


@contextmanager
def open_calibration(
    bench: Bench,
    plans: Iterable[Plan],
    skipped: list[str],
    out: str | Path | None,
    progress: Progress | None,
) -> Iterator[CalibrationSession]:
    """Open the radios and a folder. Whatever ends the block mutes them, and then closes it."""
    bench = bench if bench.radios == "hardware" else power_cycled(bench, _OWN_POWER_CYCLE)
    header = CalibrationHeader(
        kind="calibration",
        calibration_id=secrets.token_hex(8),
        bench=bench.name,
        radios=bench.radios,
        seed=bench.experiment.seed,
        impairments=None if bench.radios == "hardware" else bench.simulation.impairments,
        plans={plan.kind: plan.summary() for plan in plans},
        stored_in=str(bench.calibration) if bench.calibration else None,
        skipped=skipped,
        passed=None,
        results=[],
    )
    folder = new_folder(None if out is None else Path(out), f"{bench.name}-calibration")
    if bench.calibration:
        make_folder(bench.calibration)  # so that a bad path shows before anything is measured
    writer = RunWriter.create(folder, bench, header)
    try:
        with open_rig(bench, writer, progress) as rig:
            session = CalibrationSession(rig, writer, header)
            yield session
    except BaseException as error:
        writer.finish("incomplete", str(error) or "interrupted")
        error.add_note(f"What was measured is in {folder}; the records that were finished hold.")
        raise
    session.result = writer.finish("complete")
