"""One figure for each kind of calibration record. Rings are always the check measurement."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.model.calibration import CalibrationRecord
from testbed.model.stored import plain
from testbed.report import style

Records = Sequence[CalibrationRecord]
_MOST_ANTENNAS = 4  # drawn of each radio
_MOST_TICKS = 16
_RING: dict[str, Any] = {"marker": "o", "linestyle": "", "mfc": "none", "ms": 5, "mew": 0.9}


def _coloured(records: Records) -> Iterator[tuple[dict[str, Any], str, str | None]]:
    named = len(records) <= len(style.PALETTE)
    for index, record in enumerate(records):
        colour = style.PALETTE[index % len(style.PALETTE)]
        yield plain(record.values), colour, style.literal(record.radio) if named else None


def _curves(axes: Axes, records: Records, key: str, error_key: str, first: int = 0) -> None:
    for values, colour, label in _coloured(records):
        x, check = values["setting_db"], values["check"]
        y, again = np.array(values[key], float), np.array(check[key], float)
        again = again.reshape(-1, y.shape[1])  # it may be empty
        error = np.broadcast_to(np.array(values[error_key], float), y.shape)
        for n in range(first, min(y.shape[1], _MOST_ANTENNAS)):
            axes.plot(x, y[:, n], color=colour, lw=1, label=label)
            band = y[:, n] - 2 * error[:, n], y[:, n] + 2 * error[:, n]
            axes.fill_between(x, *band, color=colour, alpha=0.13, lw=0)
            axes.plot(check["setting_db"], again[:, n], color=colour, **_RING)


def _chains(records: Records, setting: str) -> Figure:
    phases = any(record.device.channels > 1 for record in records)
    figure, grid = style.panels(3.6, 1, 1 + phases)
    _curves(grid[0], records, "gain_db", "gain_uncertainty_db")
    grid[0].set(title="Gain, less the setting", xlabel=setting, ylabel="dB")
    grid[0].set_ylim(style.at_least(grid[0].get_ylim(), 0.6))
    if phases:
        _curves(grid[1], records, "phase_deg", "phase_uncertainty_deg", first=1)
        grid[1].set(title="Phase against the first antenna", xlabel=setting, ylabel="Degrees")
        grid[1].set_ylim(style.at_least(grid[1].get_ylim(), 6))
    style.legend_below(figure)
    return figure


def _noise(records: Records) -> Figure:
    figure, (axes,) = style.panels(3.4, 1, 1)
    _curves(axes, records, "noise_dbfs", "uncertainty_db")
    axes.set(xlabel="Receive gain (dB)", ylabel="Noise in the signal's band (dBFS)")
    style.legend_below(figure)
    return figure


def _compression(records: Records) -> Figure:
    figure, (axes,) = style.panels(3.4, 1, 1)
    _curves(axes, records, "gain_db", "gain_uncertainty_db")
    loss_db = records[0].plan["loss_db"]
    axes.axhline(-loss_db, color=style.INK, lw=0.8, ls="--", label="Start of compression")
    axes.set(xlabel="Mean level of the samples (dBFS)", ylabel="Gain (dB)")
    style.legend_below(figure)
    return figure


def _points(axes: Axes, names: Sequence[str], values: Any, errors: Any, again: Any = None) -> None:
    x = np.arange(len(names))
    axes.axhline(0, color=style.INK, lw=0.8)
    axes.errorbar(x, values, 2 * np.array(errors, float), fmt="o", ms=3.5, color=style.BLUE)
    if again is not None:
        axes.plot(x, again, "o", color=style.ORANGE, mfc="none", ms=9, mew=0.9)
    every = -(-len(names) // _MOST_TICKS)
    labels = [style.literal(name) for name in names[::every]]
    crowded = sum(len(label) + 1 for label in labels) > 40
    axes.set_xticks(x[::every], labels, rotation=90 * crowded)
    axes.set_xlim(-0.6, len(names) - 0.4)


def _column(records: Records, *keys: str) -> Any:
    found: list[Any] = [plain(record.values) for record in records]
    for key in keys:
        found = [each[key] for each in found]
    return np.hstack(found).astype(float)


def _oscillators(records: Records) -> Figure:
    figure, (left, right) = style.panels(2.8)
    names = [record.radio for record in records]
    offset, error = _column(records, "offset_ppm"), _column(records, "uncertainty_ppm")
    again = _column(records, "check", "offset_ppm")
    _points(left, names, offset, error, again)
    _points(right, names, 0 * offset, error, again - offset)
    _limits(right, records[0].plan["limit_ppm"])
    left.set(title="Offset from the reference", ylabel="ppm")
    right.set(title="The check, less the result", ylabel="ppm")
    return figure


def _limits(axes: Axes, limit: float) -> None:
    for sign in (-1, 1):
        axes.axhline(sign * limit, color=style.MUTED, lw=0.8, ls="--")


def _converters(records: Records) -> Figure:
    figure, (left, right) = style.panels(3.2)
    for index, (values, colour, label) in enumerate(_coloured(records)):
        aside = 0.25 * (index + 0.5) / len(records) - 0.125
        bits, model, dac = values["bits"], np.array(values["model_beta"]), values["dac"]
        left.semilogy(bits, model, color=style.INK, lw=0.8, label="Gaussian model")
        left.semilogy(bits, values["adc_beta"], "o", ms=4, color=colour, label=label)
        error = 200 * np.array(values["adc_uncertainty"]) / model
        over = 100 * (values["adc_beta"] / model - 1)
        right.errorbar(np.add(bits, aside), over, error, fmt="o", ms=4, color=colour)
        own, x = model[bits.index(dac["bits"])], dac["bits"] + 0.35 + aside
        beta, spread, *again = 100 * np.array(
            [dac["beta"], dac["uncertainty"], *values["check"].values()], float
        )
        right.errorbar(x, beta / own - 100, 2 * spread / own, fmt="s", ms=4, color=colour)
        right.plot([dac["bits"] + aside, x], np.array(again) / own - 100, color=colour, **_RING)
    right.axhline(0, color=style.INK, lw=0.8)
    left.set(title="β of the ADCs", xlabel="Bits")
    right.set(title="Against the model", xlabel="Bits", ylabel="%")
    style.legend_below(figure)
    return figure


def _reciprocity(records: Records) -> Figure:
    figure, (gain, phase, check) = style.panels(3.3, 1, 3)
    arrays = [record for record in records if record.device.channels > 1] or records
    for axes, some, key, unit in ((gain, records, "gain", "db"), (phase, arrays, "phase", "deg")):
        ports = [f"{r.radio}:{n + 1}" for r in some for n in range(r.device.channels)]
        errors = _column(some, f"{key}_uncertainty_{unit}")
        _points(axes, ports, _column(some, f"{key}_{unit}"), errors)
    gain.set(title="Transmit over receive: gain", ylabel="dB")
    phase.set(title="Phase", ylabel="Degrees", ylim=(-190, 190), yticks=range(-180, 181, 90))
    errors = [_column(arrays, "check", key) for key in ("phase_error_deg", "gain_error_db")]
    check.plot(*errors, color=style.ORANGE, **_RING)
    turn, plan = np.linspace(0, 2 * np.pi, 90), records[0].plan
    limit = plan["limit_deg"] * np.cos(turn), plan["limit_db"] * np.sin(turn)
    check.plot(*limit, color=style.MUTED, lw=0.8, ls="--")
    check.set(title="Sounded less predicted", xlabel="Degrees", ylabel="dB")
    return figure


def _power(records: Records) -> Figure:
    figure, (axes,) = style.panels(2.6, 1, 1)
    ports = [f"{record.radio}:{record.port}" for record in records]
    offset, error = _column(records, "offset_db"), _column(records, "uncertainty_db")
    _points(axes, ports, offset, error, _column(records, "check", "offset_db"))
    axes.set(ylabel="Read less nominal (dB)", ylim=style.at_least(axes.get_ylim(), 2))
    return figure


_BANDS = "Bands are two standard uncertainties, and rings the check."
_BARS = "Bars are two standard uncertainties, and rings the check."
_LINES = f"One line for each antenna, up to {_MOST_ANTENNAS} a radio"
FIGURES: dict[str, tuple[Callable[[Records], Figure], str]] = {
    "oscillator": (_oscillators, f"{_BARS} Dashes are its limit."),
    "noise": (_noise, f"{_LINES}. Rings are the check."),
    "receive": (
        lambda records: _chains(records, "Receive gain (dB)"),
        f"{_LINES}, relative to the highest gain. {_BANDS}",
    ),
    "transmit": (
        lambda records: _chains(records, "Transmit gain (dB)"),
        f"{_LINES}, relative to the least attenuation. {_BANDS}",
    ),
    "compression": (_compression, f"{_LINES}, for a Gaussian signal. {_BANDS}"),
    "converters": (_converters, f"Squares are the DACs, as heard over the air. {_BARS}"),
    "reciprocity": (
        _reciprocity,
        "Each port's ratio, with two standard uncertainties. On the right, each antenna of each "
        "clear link in a new downlink sounding; dashes are the limit on their rms.",
    ),
    "power": (_power, _BARS),
}
