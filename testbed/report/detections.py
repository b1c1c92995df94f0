"""The figure of `testbed sound`: where the frames are, and what each one measured."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.model.arrays import Real
from testbed.offline.sound_file import FileSounding
from testbed.records.foreign.capture import Capture
from testbed.report.style import GREEN, INK, PALETTE, RED, WIDTH_IN, counted

_POINTS = 1500
_MOST_LABELS = 12
_ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1)}


def detections_figure(sounding: FileSounding) -> Figure:
    """Draw the capture's power, and each frame's SNR, CFO and channel gain."""
    figure = Figure(figsize=(WIDTH_IN, 8), layout="constrained")
    panels = figure.subplot_mosaic([["power"] * 2, ["snr"] * 2, ["cfo", "channel"]])
    found = sounding.detections
    count = f"{counted(len(found), 'frame')}, {sum(one.valid for one in found)} valid"
    name = sounding.capture.path.name.encode(errors="replace").decode()  # It may not be Unicode.
    figure.suptitle(f"{name}: {count}", parse_math=False)
    _draw_power(panels["power"], sounding)
    _draw_snr(panels["snr"], sounding)
    _scatter(panels["cfo"], sounding, [one.cfo_hz for one in found], INK)
    panels["cfo"].set_ylabel("Carrier frequency offset (Hz)")
    _draw_channel(panels["channel"], sounding)
    for name, axes in panels.items():
        if name != "channel":
            axes.set(xlabel="Sample", xlim=(0, sounding.capture.samples))
        if name != "power" and not axes.has_data():
            axes.text(0.5, 0.5, "Nothing to show", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
    return figure


def _envelope(capture: Capture) -> tuple[Real, Real]:
    """Return the centres of at most `_POINTS` bins of samples, and each bin's power in dB."""
    width = max(min(8, capture.samples), math.ceil(capture.samples / _POINTS))
    sums = np.zeros(math.ceil(capture.samples / width))
    counts, start = np.zeros_like(sums), 0
    for piece in capture.pieces(max(1024, (1 << 16) // capture.antennas)):
        bins = (start + np.arange(piece.shape[1])) // width
        sums += np.bincount(bins, (np.abs(piece) ** 2).mean(0), len(sums))
        counts += np.bincount(bins, minlength=len(sums))
        start += piece.shape[1]
    power = sums / counts
    level = np.maximum(power, 1e-10 * power.max() + 1e-300)
    return (np.arange(len(sums)) + 0.5) * width, 10 * np.log10(level)


def _draw_power(axes: Axes, sounding: FileSounding) -> None:
    axes.plot(*_envelope(sounding.capture), color=INK, linewidth=0.7)
    found, across = sounding.detections, axes.get_xaxis_transform()
    for valid, colour, label in ((True, GREEN, "Valid (●)"), (False, RED, "Invalid (×)")):
        spans = [
            (one.start, max(sounding.pilots[pilot].samples for pilot in one.pilots))
            for one in found
            if one.valid == valid
        ]
        edges = colour if len(found) <= 100 or not valid else "none"
        fill = colour, 0.18
        axes.broken_barh(spans, (0, 1), transform=across, fc=fill, ec=edges, lw=0.6, label=label)
    for one in found if len(found) <= _MOST_LABELS else ():
        label = " ".join((f" {one.start}", *one.problems))
        axes.text(max(one.start, 0), 0.02, label, transform=across, rotation=90, va="bottom")
        if one.break_at is not None:
            axes.axvline(one.break_at, color=RED, linestyle="--")
    axes.legend(ncols=2, **_ABOVE)
    axes.set_ylabel("Power (dB, uncalibrated)")


def _draw_snr(axes: Axes, sounding: FileSounding) -> None:
    antennas = sounding.capture.antennas
    few = antennas <= len(PALETTE)
    for antenna in range(antennas):
        colour = PALETTE[antenna] if few else colormaps["viridis"](antenna / antennas)
        _scatter(axes, sounding, [one.snr_db[antenna] for one in sounding.detections], colour)
    if few and antennas > 1 and sounding.detections:
        handles = [Patch(color=PALETTE[k], label=f"Antenna {k}") for k in range(antennas)]
        axes.legend(handles=handles, ncols=antennas, handlelength=0.8, columnspacing=1, **_ABOVE)
    axes.set_ylabel("SNR (dB)")


def _scatter(axes: Axes, sounding: FileSounding, values: list[float], colour: Any) -> None:
    starts = np.array([max(one.start, 0) for one in sounding.detections])
    valid = np.array([one.valid for one in sounding.detections], bool)
    y, size = np.array(values), 5 if len(starts) < 200 else 2
    for kept, marker in ((valid, "o"), (~valid, "x")):
        if kept.any():
            axes.plot(starts[kept], y[kept], marker, c=colour, ms=size, clip_on=False)


def _draw_channel(axes: Axes, sounding: FileSounding) -> None:
    """Draw the gains of each pilot's first valid frame, or of every one if they are few."""
    valid = [one for one in sounding.detections if one.valid]
    links = [(one, member) for one in valid for member in range(len(one.pilots))]
    if len(links) > 4:
        links = list({one.pilots[member]: (one, member) for one, member in links[::-1]}.values())
    for one, member in links:
        label = f"Pilot {one.pilots[member]} at sample {one.start}"
        axes.plot(one.gain_db[:, member], "o-", markersize=4, linewidth=1, label=label)
    if links:
        axes.legend(fontsize=8, ncols=1 + len(links) // 6)
    antennas = sounding.capture.antennas
    axes.set_xticks(range(0, antennas, math.ceil(antennas / 8)))
    axes.set(xlabel="Antenna", ylabel="Channel gain (dB)", xlim=(-0.5, antennas - 0.5))
