"""A calibration's report.html, made from its folder alone. In figures, rings mark the checks."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.errors import InputError
from testbed.model import calibration as model
from testbed.model.calibration import CalibrationRecord, Check, PlanSummary
from testbed.model.results import CalibrationResult
from testbed.records.calibration import RECORDS, read_records
from testbed.records.result import calibration_notes
from testbed.records.run import open_run, result_of
from testbed.report import style
from testbed.report.page import Block, Mark, Notice, Page, Picture, Table, Tile
from testbed.report.provenance import radio_kind, setup_blocks, status_marks

Records = Sequence[CalibrationRecord]
Values = TypeVar("Values")
_MOST_ANTENNAS = 4  # the most that are drawn of each radio
_MOST_TICKS = 16
_RING: dict[str, Any] = {"marker": "o", "linestyle": "", "mfc": "none", "ms": 5, "mew": 0.9}


def write_calibration_report(folder: Path, out: Path | None = None) -> Path:
    """Write report.html and figures/ into `out`, by default `folder`. Return the page."""
    run = open_run(folder)
    result, bench = result_of(run), run.bench
    if not isinstance(result, CalibrationResult):
        raise InputError(f"{run.folder} holds a {run.kind}. Use `testbed report` for it.")
    records, damaged = read_records(run.folder / RECORDS)
    order = [radio.name for radio in bench.all_radios]
    records.sort(key=lambda record: (order.index(record.radio), record.port or 0))
    failed = [f'{result.plans[r.kind].title}, radio "{r.radio}"' for r in records if not r.passed]
    stopped = [] if run.complete else [result.error or "It was killed, or is going on."]
    notices = [
        Notice("Failed their checks, so runs ignore them", failed, "bad"),
        Notice("This calibration did not finish", stopped, "bad"),
        Notice("Damaged records", damaged, "bad"),
        Notice("Left out", calibration_notes(result)),
    ]
    passed = f"{len(records) - len(failed)} of {len(records)}"
    tiles = [
        Tile("Results that passed", passed, "a separate check each", "bad" if failed else "good"),
        Tile("Carrier", f"{bench.rf.carrier_hz / 1e6:.9g} MHz", "at the LO"),
        Tile("Rate", f"{bench.plan.sample_rate_hz / 1e6:g} MS/s", "of the radios"),
    ]
    summary = f"{style.counted(len(order), 'radio')}. Each ± is one standard uncertainty."
    if radio_kind(run) != "hardware":
        summary += " Nothing was transmitted, and these records never apply to hardware."
    sections = [
        (plan.title, _section(kind, plan, [record for record in records if record.kind == kind]))
        for kind, plan in result.plans.items()
    ]
    sections.append(("Set-up", [*setup_blocks(run, {})]))
    title, marks = f"Calibration of {bench.name}", status_marks(run)
    page = Page(title, summary, sections, marks, notices, tiles if records else [])
    return page.write(out or run.folder)


def _section(kind: str, plan: PlanSummary, records: Records) -> list[Block]:
    if not records:
        return [plan.wiring, "There are no results."]
    rows: list[dict[str, str | Mark]] = [
        {
            "Radio": record.radio,
            "Result": re.sub(r"(?<!\S)-(?=\d)", "−", record.summary),
            "Check's error (limit)": "; ".join(map(_describe_check, record.checks)) or "–",
            "": Mark("Pass", "good") if record.passed else Mark("Fail", "bad"),
        }
        for record in records
    ]
    title, draw = f"Results, valid for {plan.valid_days:g} days", partial(_FIGURES[kind], records)
    table = Table(title, rows, range(3), foldable=all(record.passed for record in records))
    return [plan.wiring, Picture.of("calibration", kind, draw, antennas=_MOST_ANTENNAS), table]


def _describe_check(check: Check) -> str:
    if check.error is None:
        return f"{check.what}: not measured"
    unit = check.unit if check.unit == "°" else f" {check.unit}"
    return f"{check.what}: {check.error:.2g}{unit} ({check.limit:g})"


def _values(records: Records, kind: type[Values]) -> list[Values]:
    return [record.values for record in records if isinstance(record.values, kind)]


def _per_radio(records: Records, kind: type[Values]) -> Iterator[tuple[Values, dict[str, Any]]]:
    """Yield each record's values, with its radio's colour and, if colours suffice, its name."""
    named = len(records) <= len(style.PALETTE)
    for index, values in enumerate(_values(records, kind)):
        label = style.literal(records[index].radio) if named else None
        yield values, {"color": style.PALETTE[index % len(style.PALETTE)], "label": label}


def _draw_curves(
    axes: Axes, values: Any, key: str, uncertainty: Any, look: dict[str, Any], first: int = 0
) -> None:
    """Draw the table `key` of `values` and of its check, with a line for each antenna."""
    y, check = np.array(getattr(values, key)), values.check
    again = np.reshape(getattr(check, key), (-1, y.shape[1]))  # The check may be empty.
    low, high = y - 2 * np.array(uncertainty), y + 2 * np.array(uncertainty)
    for n in range(first, min(y.shape[1], _MOST_ANTENNAS)):
        x, colour = values.setting_db, look["color"]
        axes.plot(x, y[:, n], lw=1, **look)
        axes.fill_between(x, low[:, n], high[:, n], color=colour, alpha=0.13, lw=0)
        axes.plot(check.setting_db, again[:, n], color=colour, **_RING)


def _chains(setting: str, records: Records) -> Figure:
    phases = any(record.device.channels > 1 for record in records)
    figure, grid = style.panels(3.6, 1, 2 if phases else 1)
    for values, look in _per_radio(records, model.ChainValues):
        _draw_curves(grid[0], values, "gain_db", values.gain_uncertainty_db, look)
        if phases:
            _draw_curves(grid[1], values, "phase_deg", values.phase_uncertainty_deg, look, first=1)
    labels = ("Gain error", "dB", 0.6), ("Phase against the first antenna", "Degrees", 6)
    for axes, (title, unit, span) in zip(grid, labels, strict=False):
        limits = style.at_least(axes.get_ylim(), span)
        axes.set(title=title, xlabel=setting, ylabel=unit, ylim=limits)
    return style.legend_below(figure)


def _noise(records: Records) -> Figure:
    figure, (axes,) = style.panels(3.4, 1, 1)
    for values, look in _per_radio(records, model.NoiseValues):
        _draw_curves(axes, values, "noise_dbfs", values.uncertainty_db, look)
    axes.set(xlabel="Receive gain (dB)", ylabel="Noise in the signal's band (dBFS)")
    return style.legend_below(figure)


def _compression(records: Records) -> Figure:
    figure, (axes,) = style.panels(3.4, 1, 1)
    for values, look in _per_radio(records, model.CompressionValues):
        _draw_curves(axes, values, "gain_db", values.gain_uncertainty_db, look)
    loss_db = records[0].plan["loss_db"]
    axes.axhline(-loss_db, color=style.INK, lw=0.8, ls="--", label="Start of compression")
    axes.set(xlabel="Mean level of the samples (dBFS)", ylabel="Gain (dB)")
    return style.legend_below(figure)


def _draw_points(
    axes: Axes, names: Sequence[str], values: Any, errors: Any, again: Any = None
) -> None:
    x = np.arange(len(names))
    axes.axhline(0, color=style.INK, lw=0.8)
    axes.errorbar(x, values, 2 * errors, fmt="o", ms=3.5, color=style.BLUE)
    if again is not None:
        axes.plot(x, again, "o", color=style.ORANGE, mfc="none", ms=9, mew=0.9)
    every = math.ceil(len(names) / _MOST_TICKS)
    labels = [style.literal(name) for name in names[::every]]
    crowded = sum(len(label) + 1 for label in labels) > 40
    axes.set_xticks(x[::every], labels, rotation=90 if crowded else 0)
    axes.set_xlim(-0.6, len(names) - 0.4)


def _oscillators(records: Records) -> Figure:
    figure, (left, right) = style.panels(2.8)
    names, found = [record.radio for record in records], _values(records, model.OscillatorValues)
    rows = [(v.offset_ppm, v.uncertainty_ppm, v.check["offset_ppm"]) for v in found]
    offset, error, again = np.array(rows).T
    _draw_points(left, names, offset, error, again)
    _draw_points(right, names, 0 * offset, error, again - offset)
    for sign in (-1, 1):
        right.axhline(sign * records[0].plan["limit_ppm"], color=style.MUTED, lw=0.8, ls="--")
    left.set(title="Offset from the reference", ylabel="ppm")
    right.set(title="Check − result", ylabel="ppm")
    return figure


def _converters(records: Records) -> Figure:
    figure, (left, right) = style.panels(3.2)
    for index, (values, look) in enumerate(_per_radio(records, model.ConverterValues)):
        shift, colour = 0.25 * (index + 0.5) / len(records) - 0.125, look["color"]
        bits, ideal, dac = values.bits, np.array(values.model_beta), values.dac
        left.semilogy(bits, ideal, color=style.INK, lw=0.8, label="Gaussian model")
        left.semilogy(bits, values.adc_beta, "o", ms=4, **look)
        error = 200 * np.array(values.adc_uncertainty) / ideal
        over = 100 * (np.array(values.adc_beta) / ideal - 1)
        right.errorbar(np.add(bits, shift), over, error, fmt="o", ms=4, color=colour)
        percent, x = 100 / ideal[bits.index(dac.bits)], dac.bits + 0.35 + shift
        spread = 2 * percent * dac.uncertainty
        right.errorbar(x, percent * dac.beta - 100, spread, fmt="s", ms=4, color=colour)
        again = percent * np.array([values.check["adc_beta"], values.check["dac_beta"]]) - 100
        right.plot([dac.bits + shift, x], again, color=colour, **_RING)
    right.axhline(0, color=style.INK, lw=0.8)
    left.set(title="β of the ADCs", xlabel="Bits")
    right.set(title="Measured − model", xlabel="Bits", ylabel="% of the model's β")
    return style.legend_below(figure)


def _reciprocity(records: Records) -> Figure:
    figure, (gain, phase, check) = style.panels(3.3, 1, 3)
    # A single antenna has no phase against another.
    arrays = [record for record in records if record.device.channels > 1] or records
    every, phased = (_values(some, model.ReciprocityValues) for some in (records, arrays))
    _draw_points(
        gain, _ports(records), *np.hstack([(v.gain_db, v.gain_uncertainty_db) for v in every])
    )
    phases = np.hstack([(v.phase_deg, v.phase_uncertainty_deg) for v in phased])
    _draw_points(phase, _ports(arrays), *phases)
    gain.set(title="Transmit over receive: gain", ylabel="dB")
    phase.set(title="Phase", ylabel="Degrees", ylim=(-190, 190), yticks=range(-180, 181, 90))
    errors = np.hstack([(v.check["phase_error_deg"], v.check["gain_error_db"]) for v in phased])
    check.plot(*errors, color=style.ORANGE, **_RING)
    turn, plan = np.linspace(0, 2 * np.pi, 90), records[0].plan
    limit = plan["limit_deg"] * np.cos(turn), plan["limit_db"] * np.sin(turn)
    check.plot(*limit, color=style.MUTED, lw=0.8, ls="--")
    check.set(title="Sounded − predicted", xlabel="Degrees", ylabel="dB")
    return figure


def _ports(records: Records) -> list[str]:
    return [f"{record.radio}:{n + 1}" for record in records for n in range(record.device.channels)]


def _quadrature(records: Records) -> Figure:
    figure, (axes,) = style.panels(2.6, 1, 1)
    found = _values(records, model.QuadratureValues)
    before, after = np.hstack([(v.before_dbc, v.check["image_dbc"]) for v in found])
    _draw_points(axes, _ports(records), before, 0 * before, after)
    limit_dbc = 20 * np.log10(records[0].plan["limit_percent"] / 100)
    axes.axhline(limit_dbc, color=style.MUTED, lw=0.8, ls="--")
    axes.set(ylabel="Image (dBc)")
    return figure


def _power(records: Records) -> Figure:
    figure, (axes,) = style.panels(2.6, 1, 1)
    found = _values(records, model.PowerValues)
    columns = np.array([(v.offset_db, v.uncertainty_db, v.check["offset_db"]) for v in found]).T
    _draw_points(axes, [f"{record.radio}:{record.port}" for record in records], *columns)
    axes.set(ylabel="Measured − nominal (dB)", ylim=style.at_least(axes.get_ylim(), 2))
    return figure


_FIGURES: dict[str, Callable[[Records], Figure]] = {
    "quadrature": _quadrature,
    "oscillator": _oscillators,
    "noise": _noise,
    "receive": partial(_chains, "Receive gain (dB)"),
    "transmit": partial(_chains, "Transmit gain (dB)"),
    "compression": _compression,
    "converters": _converters,
    "reciprocity": _reciprocity,
    "power": _power,
}
