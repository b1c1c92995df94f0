"""A bench held open for calibration, which commits each record as it is measured."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from testbed.bench.schema import Bench
from testbed.calibration.findings import Finding
from testbed.calibration.plans import Plan
from testbed.control.preparation import power_cycled
from testbed.control.rig import Progress, Rig
from testbed.control.selection import identify
from testbed.model.calibration import CalibrationRecord
from testbed.model.results import CalibrationHeader
from testbed.model.stored import plain
from testbed.node.launch import open_nodes
from testbed.records.calibration import RECORDS, write_record
from testbed.records.files import make_folder, new_folder
from testbed.records.result import Result
from testbed.records.writer import RunWriter

# Simulated radios are switched off and on between a calibration and any run.
_OWN_POWER_CYCLE = 1_000_000


class Sitting:
    def __init__(self, rig: Rig, writer: RunWriter) -> None:
        self.rig, self._writer = rig, writer
        self._devices = identify(rig.bench, rig.nodes.info)
        self.valid: dict[tuple[str, str], dict[str, Any]] = {}  # values, by kind and radio
        self.result: Result | None = None  # set when it ends

    def keep(self, plan: Plan, findings: Iterable[Finding]) -> None:
        bench, writer = self.rig.bench, self._writer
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
                calibration=plain(writer.header)["calibration_id"],
                steps=(first, done - 1) if done > first else (),
                plan=dict(plan.numbers),
                summary=finding.summary,
                checks=finding.checks,
                values=plain(finding.values),
            )
            write_record(writer.folder / RECORDS, record)
            results = [*plain(writer.header)["results"], _listing(record)]
            _update_header(writer, results=results, passed=all(r["passed"] for r in results))
            if bench.calibration:
                write_record(bench.calibration, record)
            if record.passed:
                self.valid[record.kind, record.radio] = plain(record.values)


def _update_header(writer: RunWriter, **fields: Any) -> None:
    writer.set_header(CalibrationHeader(**plain(writer.header) | plain(fields)))


def _listing(record: CalibrationRecord) -> dict[str, Any]:
    return {
        **record.model_dump(include={"kind", "radio", "port", "summary"}),
        "passed": record.passed,
        "checks": [{**check.model_dump(), "passed": check.passed} for check in record.checks],
        "file": f"{RECORDS}/{record.file_name}",
    }


@contextmanager
def open_sitting(
    bench: Bench,
    plans: Iterable[Plan],
    skipped: list[str],
    out: str | Path | None,
    progress: Progress | None,
) -> Iterator[Sitting]:
    """Whatever ends the block mutes the radios, and then closes the folder."""
    bench = bench if bench.radios == "hardware" else power_cycled(bench, _OWN_POWER_CYCLE)
    header = {
        "kind": "calibration",
        "calibration_id": secrets.token_hex(8),
        "bench": bench.name,
        "radios": bench.radios,
        "seed": bench.experiment.seed,
        "impairments": None if bench.radios == "hardware" else bench.simulation.impairments,
        "plans": {plan.kind: plan.described() for plan in plans},
        "stored_in": bench.calibration,
        "skipped": skipped,
        "passed": None,
        "results": [],
    }
    folder = new_folder(None if out is None else Path(out), f"{bench.name}-calibration")
    if bench.calibration:
        make_folder(bench.calibration)  # so that a bad path shows before anything is measured
    writer = RunWriter.create(folder, bench, CalibrationHeader(**plain(header)))
    try:
        if progress:
            progress(f"Starting {len(bench.all_radios)} {bench.radios} radios")
        with open_nodes(bench) as nodes:
            nodes.configure(bench.plan)
            _update_header(
                writer, devices={name: asdict(info) for name, info in nodes.info.items()}
            )
            sitting = Sitting(Rig(bench, nodes, writer, progress), writer)
            yield sitting
    except BaseException as error:
        writer.finish("incomplete", str(error) or "interrupted")
        error.add_note(f"What was measured is in {folder}; the records that were finished hold.")
        raise
    sitting.result = writer.finish("complete")
