"""Whole calibrations: the steps that need no instrument, and the one with a power meter."""

import logging
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed import _interrupts
from testbed.bench.load import is_built_in
from testbed.bench.override import with_shared_antennas
from testbed.bench.schema import Bench
from testbed.calibration import meter, quadrature
from testbed.calibration.chains import measure_receivers, measure_transmitters
from testbed.calibration.compression import measure_compression
from testbed.calibration.converters import measure_converters
from testbed.calibration.links import borrowed_gains
from testbed.calibration.noise import measure_noise_floors
from testbed.calibration.oscillator import measure_oscillators
from testbed.calibration.procedure import Finding, ProcedurePlan, check_number, load_plans
from testbed.calibration.reciprocity import measure_reciprocity
from testbed.control.gain_control import GainControl
from testbed.control.level_setting import set_ambient_levels, set_pilot_levels
from testbed.control.measurement import pilot_groups
from testbed.control.preparation import power_cycled, prepare_bench
from testbed.control.rig import Progress, Rig, open_rig
from testbed.control.stored_calibration import identify, set_transmit_limits
from testbed.control.sync import synchronise
from testbed.errors import InputError
from testbed.model.calibration import CalibrationEntry, CalibrationRecord, CheckEntry
from testbed.model.network import DIRECTIONS
from testbed.model.results import CalibrationHeader
from testbed.records.calibration import RECORDS, write_record
from testbed.records.files import make_folder, new_folder
from testbed.records.result import Result
from testbed.records.writer import RunWriter

_PROCEDURES: dict[str, Callable[[Rig, ProcedurePlan], Iterator[Finding]]] = {
    "quadrature": quadrature.measure_quadrature,
    "oscillator": measure_oscillators,
    "noise": measure_noise_floors,
    "receive": measure_receivers,
    "transmit": measure_transmitters,
    "compression": measure_compression,
    "converters": measure_converters,
    "reciprocity": measure_reciprocity,
}
STEPS = tuple(_PROCEDURES)
_DEFAULT_STEPS = STEPS[1:]  # Quadrature is left out, since its burst passes the ceiling.
_LEVEL_SETTING_TARGET_DB = 20.0
# Simulated radios are switched off and on between a calibration and any run.
_CALIBRATION_POWER_CYCLE = 1_000_000


def calibrate(
    bench: str | Path | Bench,
    *,
    out: str | Path | None = None,
    only: Sequence[str] | None = None,
    plans: str | Path | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Measure the radios, and check and store each result. See `passed` for any failed check.

    out: the folder for the captures and a copy of the records; a new one under runs/ by default.
    only: some of oscillator, noise, receive, transmit, compression, converters and reciprocity;
        or quadrature, which runs only when named, since its burst passes the ceiling.
    plans: a folder of plans, whose keys replace those of the shipped ones.
    settings: as for `run`; bits, quantizer, seed, radios and impairments matter here.
    """
    prepared = bench_to_calibrate(bench, **settings)
    chosen, skipped = chosen_plans(prepared, only, plans)
    if any(plan.kind == "quadrature" for plan in chosen):
        rf = prepared.rf.model_copy(update={"allow_calibration_burst": True})
        prepared = prepared.model_copy(update={"rf": rf})
        if prepared.radios != "simulated":
            logging.getLogger("testbed").warning(quadrature.WARNING)
    with open_calibration(prepared, chosen, skipped, out, progress) as session:
        rig = session.rig
        set_transmit_limits(rig, {})
        if any(plan.kind != "noise" for plan in chosen):
            _find_levels(rig)
        for plan in chosen:
            rig.say(f"{plan.title}: measuring")
            with borrowed_gains(rig):
                session.store(plan, _PROCEDURES[plan.kind](rig, plan))
    assert session.result is not None
    return session.result


def bench_to_calibrate(source: str | Path | Bench, **settings: Any) -> Bench:
    """Return the bench. A built-in one shares its antennas, so that it shows every step."""
    bench = prepare_bench(source, **settings)
    built_in = not isinstance(source, Bench) and is_built_in(source)
    return with_shared_antennas(bench) if built_in else bench


def chosen_plans(
    bench: Bench, only: Sequence[str] | None, folder: str | Path | None
) -> tuple[list[ProcedurePlan], list[str]]:
    """Return the plans to follow, in order, and a sentence on each that does not apply."""
    asked = _DEFAULT_STEPS if only is None else [only] if isinstance(only, str) else list(only)
    if not asked or set(asked) - set(STEPS):
        raise InputError(
            f"--only {','.join(asked)}: give one or more of {', '.join(STEPS)}. "
            "Absolute power has --meter."
        )
    reasons = {}
    if all(bench.converter(station).bits is None for station in bench.stations):
        reasons["converters"] = "the stations do not quantise. Give --bits."
    if not any(station.shared_antennas for station in bench.stations):
        reasons["reciprocity"] = "no station has shared_antennas = true in the bench file."
    skipped = [f"{kind} is left out: {why}" for kind, why in reasons.items() if kind in asked]
    if only is None and quadrature.is_needed(bench):
        skipped.append(
            "quadrature is left out, since its burst passes the ceiling. Without it, LO leakage "
            "and image may be at -30 dBc at this carrier: run it with --only quadrature."
        )
    plans = load_plans(None if folder is None else Path(folder))
    chosen = [plans[kind] for kind in STEPS if kind in asked and kind not in reasons]
    if not chosen:
        raise InputError(" ".join(skipped))
    converters = {station.name: bench.converter(station) for station in bench.stations}
    return [replace(plan, converters=converters) for plan in chosen], skipped


def _find_levels(rig: Rig) -> None:
    rig.say("Finding the radios' offsets and levels")
    set_ambient_levels(rig)
    synchronise(rig)
    for direction in DIRECTIONS:
        for group in pilot_groups(rig, rig.setup.transmitters(direction)):
            set_pilot_levels(rig, group, rig.setup.receivers(direction), _LEVEL_SETTING_TARGET_DB)
    rig.nodes.mute()


def calibrate_power(
    bench: str | Path | Bench,
    *,
    hold: str | None = None,
    readings: Mapping[str, Sequence[float]] | None = None,
    ask: meter.Ask | None = None,
    hold_s: float | None = None,
    out: str | Path | None = None,
    plans: str | Path | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Send the meter's two tones on the port `hold`, or store readings that were taken before.

    Ports are written "a:1". With `ask`, each tone lasts until `ask` returns the meter's reading.
    `readings` has the two readings of each port, in dBm.
    """
    prepared = prepare_bench(bench, **settings)
    plan = load_plans(None if plans is None else Path(plans))["power"]
    if hold_s is not None:
        check_number("hold_s", hold_s, "--seconds")
        plan = replace(plan, numbers={**plan.numbers, "hold_s": hold_s})
    port = None if hold is None else meter.find_port(prepared, hold)
    read = {meter.find_port(prepared, text): pair for text, pair in (readings or {}).items()}
    for each, pair in read.items():
        if np.shape(pair) != (2,) or not np.isfinite(pair).all():
            first, second = meter.meter_levels_dbm(GainControl(prepared), each, plan)
            raise InputError(
                f"{each} needs two readings in dBm, one for each tone, such as "
                f"--reading {each}={first:.1f},{second:.1f}."
            )
    with open_calibration(prepared, [plan], [], out, progress) as session:
        if port and (answers := meter.send_tones(session.rig, port, plan, ask)):
            read[port] = answers
        gains = session.rig.gains
        session.store(plan, [meter.power_finding(gains, p, plan, v) for p, v in read.items()])
    assert session.result is not None
    return session.result


class CalibrationSession:
    """Turns the procedures' findings into stored records. Get it from `open_calibration`."""

    def __init__(self, rig: Rig, writer: RunWriter, header: CalibrationHeader) -> None:
        self.rig, self._writer, self._header = rig, writer, header
        self.result: Result | None = None  # set when the calibration ends
        self._devices = identify(rig.setup, rig.nodes.info)
        self._update_header(devices=rig.nodes.info, radios=rig.nodes.radio_kind)

    def store(self, plan: ProcedurePlan, findings: Iterable[Finding]) -> None:
        """Commit each finding as it comes. Later procedures can use the records that pass."""
        rig, bench, writer = self.rig, self.rig.setup, self._writer
        first = end = writer.next_step
        for finding in findings:
            # Findings that come with no step between them share the same steps.
            if writer.next_step > end:
                first, end = end, writer.next_step
            record = CalibrationRecord(
                kind=plan.kind,
                radio=finding.radio,
                port=finding.port,
                device=self._devices[finding.radio],
                carrier_hz=bench.rf.carrier_hz,
                sample_rate_hz=bench.plan.sample_rate_hz,
                symbol_rate_hz=bench.rf.symbol_rate_hz,
                filter=rig.gains[finding.radio].filter,
                time_s=time.time(),
                calibration=self._header.calibration_id,
                steps=(first, end - 1) if end > first else (),
                plan=dict(plan.numbers),
                summary=finding.summary,
                checks=finding.checks,
                values=finding.values,
            )
            write_record(writer.folder / RECORDS, record)
            results = [*self._header.results, _entry(record)]
            self._update_header(
                results=results,
                passed=all(each.passed for each in results),
                retakes=dict(sum(rig.retakes.values(), Counter())),
                excluded_share=rig.background.excluded_share(rig.gains),
            )
            if bench.calibration:
                write_record(bench.calibration, record)
            if record.passed:
                rig.calibration[record.kind, record.radio] = record

    def _update_header(self, **fields: object) -> None:
        self._header = self._header.model_copy(update=fields)
        self._writer.set_header(self._header)


def _entry(record: CalibrationRecord) -> CalibrationEntry:
    return CalibrationEntry(
        **record.model_dump(include={"kind", "radio", "port", "summary"}),
        passed=record.passed,
        checks=[CheckEntry(**dict(check), passed=check.passed) for check in record.checks],
        file=f"{RECORDS}/{record.file_name}",
    )


@contextmanager
def open_calibration(
    bench: Bench,
    plans: Iterable[ProcedurePlan],
    skipped: list[str],
    out: str | Path | None,
    progress: Progress | None,
) -> Iterator[CalibrationSession]:
    """Open the radios and a folder. Any exit from the block mutes them and then closes it."""
    bench = bench if bench.radios == "hardware" else power_cycled(bench, _CALIBRATION_POWER_CYCLE)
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
        make_folder(bench.calibration)  # A bad path then fails before anything is measured.
    writer = RunWriter.create(folder, bench, header)
    try:
        with _interrupts.deferred(), open_rig(bench, writer, progress) as rig:
            session = CalibrationSession(rig, writer, header)
            yield session
    except BaseException as error:
        writer.finish("incomplete", str(error) or "interrupted", keep_empty=False)
        if writer.next_step > 1:
            error.add_note(
                f"What was measured is in {folder}; the records that were finished hold."
            )
        raise
    session.result = writer.finish("complete")
