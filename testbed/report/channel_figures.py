"""Figures of the channel, its flatness and the received spectra."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.bench.schema import Bench
from testbed.model.arrays import Complex, Real
from testbed.model.topology import DIRECTIONS
from testbed.records.sealed import Arrays
from testbed.report import style
from testbed.report.user_figures import user_rows

_RANGE_DB = 70
_MOST_DRAWN = 64  # antennas in a row that can be told apart
_MOST_NUMBERED = 12  # antennas in a row that still have room for their values


def channel_figure(arrays: Arrays, bench: Bench) -> Figure:
    cells, _, antennas = bench.shape
    figure, both = user_rows([user.name for user in bench.users], 1)
    powers = [abs(arrays[key]) ** 2 for key in ("H", "H_downlink")]
    label = f"Station, antennas 1 to {antennas}" if antennas > 1 else "Station"
    if cells * antennas > _MOST_DRAWN:
        powers = [power.mean(axis=1, keepdims=True) for power in powers]
        label, antennas = f"Station, the mean of its {antennas} antennas", 1
    gains = [_level_db(power) for power in powers]
    heard = np.array(gains)[np.isfinite(gains)]
    low, high = (heard.min(), heard.max()) if heard.size else (0, 0)
    low, high = style.at_least((max(low, high - _RANGE_DB), high), 6)
    for axes, gain in zip(both, gains, strict=True):
        grid = gain.reshape(cells * antennas, -1).T
        image = axes.imshow(grid, aspect="auto", interpolation="none", vmin=low, vmax=high)
        axes.grid(False)
        axes.set_xlabel(label)
        names = [style.literal(station.name) for station in bench.stations]
        axes.set_xticks((np.arange(cells) + 0.5) * antennas - 0.5, names)
        axes.tick_params(length=0)
        if max(map(len, names)) * cells > 44:
            axes.tick_params(axis="x", labelrotation=90)
            figure.set_figheight(figure.get_figheight() + 0.035 * max(map(len, names)))
        for edge in range(1, cells):
            axes.axvline(edge * antennas - 0.5, color="white", linewidth=1.5)
        if cells * antennas <= _MOST_NUMBERED:
            for row, place in np.argwhere(np.isfinite(grid)):
                ink = style.INK if grid[row, place] > low + 0.55 * (high - low) else "white"
                text = f"{grid[row, place]:z.0f}".replace("-", "−")
                axes.text(
                    place, row, text, color=ink, size=8, ha="center", va="center"
                ).set_in_layout(False)
    figure.colorbar(
        image, ax=both, label="SNR at 1 mW (dB)", pad=0.02, aspect=6 * figure.get_figheight()
    )
    return figure


def beam_gain_db(response: Complex, beams: Complex) -> Real:
    """Each user's own link through its own beam, against its mean over the band.

    `response` is (cells, antennas, all users, subcarriers) and `beams` (cells, antennas, users);
    the result is (all users, subcarriers).
    """
    cells, antennas, users = beams.shape
    links = response.reshape(cells, antennas, cells, users, -1)
    power = abs(np.einsum("cnu,cncuf->cuf", beams.conj(), links)).reshape(cells * users, -1) ** 2
    return _level_db(power) - _level_db(power.mean(axis=1, keepdims=True))


def flatness_figure(arrays: Arrays, bench: Bench) -> Figure:
    figure, both = style.panels(2.9, sharey=True)
    keys = (("response", "combiners"), ("response_downlink", "precoders"))
    for axes, direction, (response, beams) in zip(both, DIRECTIONS, keys, strict=True):
        gain = beam_gain_db(arrays[response], arrays[beams])
        _lines(axes, arrays["subcarrier_hz"], gain, [user.name for user in bench.users])
        axes.set(title=direction.capitalize(), xlabel="From the signal's centre (MHz)")
    both[0].set(ylabel="Gain against its mean (dB)", ylim=style.at_least(both[0].get_ylim(), 1))
    style.legend_below(figure)
    return figure


def spectra_figure(arrays: Arrays, bench: Bench) -> Figure:
    figure, both = style.panels(3.2, sharey=True)
    listeners = (("stations", bench.stations), ("users", bench.users))
    for axes, direction, (kind, radios) in zip(both, DIRECTIONS, listeners, strict=True):
        names = [radio.name for radio in radios]
        _lines(axes, arrays["spectrum_hz"], arrays[f"{direction}_spectra_dbfs"], names)
        axes.set(title=f"{direction.capitalize()}, at the {kind}", xlabel="From the LO (MHz)")
        if len(names) <= len(style.PALETTE):
            axes.legend(loc="best", ncols=1 + len(names) // 5, fontsize=8)
    both[0].set_ylabel("Power per bin (dBFS)")
    return figure


def _lines(axes: Axes, frequency_hz: Real, curves: Real, names: Sequence[str]) -> None:
    """A colour and a name each, while there are colours enough."""
    order = np.argsort(frequency_hz)
    x_mhz, y = frequency_hz[order] / 1e6, curves[:, order].T
    if len(names) <= len(style.PALETTE):
        for name, curve in zip(names, y.T, strict=True):
            axes.plot(x_mhz, curve, linewidth=1.1, label=style.literal(name))
    else:
        axes.plot(x_mhz, y, color=style.BLUE, linewidth=0.7, alpha=0.4)
    axes.margins(x=0)


def _level_db(power: Real) -> Real:
    """NaN, which is drawn as nothing, for a link that was not heard."""
    level: Real = 10 * np.log10(np.where(power > 0, power, np.nan))
    return level
