"""Whole calibrations: the steps that need no instrument, and the one with a power meter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.bench.load import is_built_in
from testbed.bench.override import with_shared_antennas
from testbed.bench.schema import Bench
from testbed.calibration import meter
from testbed.calibration.chains import measure_receivers, measure_transmitters
from testbed.calibration.compression import measure_compression
from testbed.calibration.converters import measure_converters
from testbed.calibration.findings import Finding
from testbed.calibration.links import borrowed_gains
from testbed.calibration.noise import measure_noise_floors
from testbed.calibration.oscillator import measure_oscillators
from testbed.calibration.plans import Plan, check_number, load_plans
from testbed.calibration.reciprocity import measure_reciprocity
from testbed.calibration.session import open_calibration
from testbed.control.preparation import prepare_bench
from testbed.control.ranging import range_ambient, range_pilots
from testbed.control.rig import Progress, Rig
from testbed.control.stored_calibration import set_transmit_limits
from testbed.control.sync import synchronise
from testbed.errors import InputError
from testbed.model.topology import DIRECTIONS
from testbed.records.result import Result

_PROCEDURES: dict[str, Callable[[Rig, Plan], Iterator[Finding]]] = {
    "oscillator": measure_oscillators,
    "noise": measure_noise_floors,
    "receive": measure_receivers,
    "transmit": measure_transmitters,
    "compression": measure_compression,
    "converters": measure_converters,
    "reciprocity": measure_reciprocity,
}
STEPS = tuple(_PROCEDURES)
_RANGING_TARGET_DB = 20.0


def calibrate(
    bench: str | Path | Bench,
    *,
    out: str | Path | None = None,
    only: Sequence[str] | None = None,
    plans: str | Path | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Result:
    """Measure, check and store. A failed check is no error: see the result's `passed`.

    out: the folder for the captures and a copy of the records; a new one under runs/ by default.
    only: some of oscillator, noise, receive, transmit, compression, converters and reciprocity.
    plans: a folder of plans, whose keys replace those of the shipped ones.
    settings: as for `run`; bits, quantizer, seed, radios and impairments matter here.
    """
    prepared = bench_to_calibrate(bench, **settings)
    chosen, skipped = chosen_plans(prepared, only, plans)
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
) -> tuple[list[Plan], list[str]]:
    """Return the plans to follow, in order, and a sentence on each that does not apply."""
    asked = STEPS if only is None else [only] if isinstance(only, str) else list(only)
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
    plans = load_plans(None if folder is None else Path(folder))
    chosen = [plans[kind] for kind in STEPS if kind in asked and kind not in reasons]
    if not chosen:
        raise InputError(" ".join(skipped))
    return chosen, skipped


def _find_levels(rig: Rig) -> None:
    rig.say("Finding the radios' offsets and levels")
    range_ambient(rig)
    synchronise(rig)
    for direction in DIRECTIONS:
        for sender in rig.bench.transmitters(direction):
            range_pilots(rig, sender, rig.bench.receivers(direction), _RANGING_TARGET_DB)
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

    Ports are written "a:1". With `ask`, each tone lasts until it returns the reading.
    `readings` has each port's two, in dBm.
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
            first, second = meter.meter_levels_dbm(prepared, each, plan)
            raise InputError(
                f"{each} needs two readings in dBm, one for each tone, such as "
                f"--reading {each}={first:.1f},{second:.1f}."
            )
    with open_calibration(prepared, [plan], [], out, progress) as session:
        if port and (answers := meter.send_tones(session.rig, port, plan, ask)):
            read[port] = answers
        session.store(plan, [meter.power_finding(prepared, p, plan, v) for p, v in read.items()])
    assert session.result is not None
    return session.result
