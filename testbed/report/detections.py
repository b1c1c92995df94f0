"""The figure of `testbed sound`: where the frames are, and what each one measured."""

import io
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.offline.sound_file import FileSounding
from testbed.records.foreign.capture import Capture

_POINTS = 1500
_MOST_LABELS = 12
_VALID, _BROKEN = "#009E73", "#D55E00"


def draw_detections(sounding: FileSounding, image_format: str = "png") -> bytes:
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    panels = figure.subplot_mosaic([["power"] * 2, ["snr"] * 2, ["cfo", "channel"]])
    found = sounding.detections
    figure.suptitle(
        f"{sounding.capture.path.name}: {len(found)} frame(s), "
        f"{sum(one.valid for one in found)} valid",
        parse_math=False,
    )
    _draw_power(panels["power"], sounding)
    _draw_snr(panels["snr"], sounding)
    _draw_offsets(panels["cfo"], sounding)
    _draw_channel(panels["channel"], sounding)
    for name, axes in panels.items():
        axes.grid(alpha=0.25)
        if name != "channel":
            axes.set(xlabel="Sample", xlim=(0, sounding.capture.samples))
        if name != "power" and not axes.has_data():
            axes.text(0.5, 0.5, "Nothing to show", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
    image = io.BytesIO()
    figure.savefig(image, format=image_format, dpi=130)
    return image.getvalue()


def _envelope(capture: Capture) -> tuple[Any, Any]:
    """The power over time, in at most `_POINTS` bins, from pieces of the capture."""
    width = max(min(8, capture.samples), -(-capture.samples // _POINTS))
    sums = np.zeros(-(-capture.samples // width))
    counts, start = np.zeros_like(sums), 0
    for piece in capture.pieces(max(1024, (1 << 16) // capture.antennas)):
        bins = (start + np.arange(piece.shape[1])) // width
        sums += np.bincount(bins, (np.abs(piece) ** 2).mean(0), len(sums))
        counts += np.bincount(bins, minlength=len(sums))
        start += piece.shape[1]
    level = np.maximum(sums / counts, 1e-10 * (sums / counts).max() + 1e-300)
    return (np.arange(len(sums)) + 0.5) * width, 10 * np.log10(level)


def _draw_power(axes: Axes, sounding: FileSounding) -> None:
    axes.plot(*_envelope(sounding.capture), color="0.25", linewidth=0.7)
    across = axes.get_xaxis_transform()
    few = len(sounding.detections) <= 100
    for valid, colour in ((True, _VALID), (False, _BROKEN)):
        spans = [
            (one.start, max(sounding.pilot_samples[pilot] for pilot in one.pilots))
            for one in sounding.detections
            if one.valid == valid
        ]
        edges = colour if few or not valid else "none"
        axes.broken_barh(spans, (0, 1), transform=across, fc=(colour, 0.18), ec=edges, lw=0.6)
    if len(sounding.detections) <= _MOST_LABELS:
        for one in sounding.detections:
            label = " ".join((f" {one.start}", *one.problems))
            axes.text(
                max(one.start, 0),
                0.02,
                label,
                transform=across,
                fontsize=8,
                rotation=90,
                va="bottom",
            )
            if one.break_at is not None:
                axes.axvline(one.break_at, color=_BROKEN, linestyle="--")
    patches = [Patch(fc=(_VALID, 0.3), label="Valid"), Patch(fc=(_BROKEN, 0.3), label="Broken")]
    axes.legend(handles=patches, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes.set_ylabel("Power (dB, file units)")


def _draw_snr(axes: Axes, sounding: FileSounding) -> None:
    antennas = sounding.capture.antennas
    for antenna in range(antennas):
        colour = f"C{antenna}" if antennas <= 10 else colormaps["viridis"](antenna / antennas)
        _scatter(axes, sounding, [one.snr_db[antenna] for one in sounding.detections], colour)
    if 1 < antennas <= 10 and sounding.detections:
        handles = [Patch(color=f"C{number}", label=str(number)) for number in range(antennas)]
        handles.insert(0, Patch(color="none", label="Antenna"))
        axes.legend(
            handles=handles,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=antennas + 1,
            frameon=False,
            handlelength=0.8,
            columnspacing=1,
        )
    axes.set_ylabel("SNR (dB); × is broken")


def _draw_offsets(axes: Axes, sounding: FileSounding) -> None:
    _scatter(axes, sounding, [one.cfo_hz for one in sounding.detections], "0.25")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_ylabel("Carrier offset (Hz)")


def _scatter(axes: Axes, sounding: FileSounding, values: list[float], colour: Any) -> None:
    starts = np.array([max(one.start, 0) for one in sounding.detections])
    valid = np.array([one.valid for one in sounding.detections], bool)
    size = 5 if len(starts) < 200 else 2
    for kept, marker in ((valid, "o"), (~valid, "x")):
        if kept.any():
            axes.plot(
                starts[kept], np.array(values)[kept], marker, c=colour, ms=size, clip_on=False
            )


def _draw_channel(axes: Axes, sounding: FileSounding) -> None:
    """Each pilot's first valid frame, or every frame when there are only a few."""
    valid = [one for one in sounding.detections if one.valid]
    links = [(one, member) for one in valid for member in range(len(one.pilots))]
    if len(links) > 4:
        links = list({one.pilots[member]: (one, member) for one, member in links[::-1]}.values())
    for one, member in links:
        label = f"Pilot {one.pilots[member]} at {one.start}"
        axes.plot(one.gain_db[:, member], "o-", markersize=4, linewidth=1, label=label)
    if links:
        axes.legend(fontsize=8, ncols=1 + len(links) // 6)
    antennas = sounding.capture.antennas
    axes.set_xticks(range(0, antennas, -(-antennas // 8)))
    axes.set(xlabel="Antenna", ylabel="Channel gain (dB)", xlim=(-0.5, antennas - 0.5))
