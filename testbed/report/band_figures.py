"""The figures of a run's report that are drawn against frequency or delay."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.bench.schema import Bench
from testbed.model.arrays import Complex, Real
from testbed.model.network import DIRECTIONS, Topology
from testbed.model.results import ChannelArrays, RoundResult, SolutionArrays, Spectra
from testbed.report import style

_FROM_CENTRE = "From the signal's centre (MHz)"
_DELAY_RANGE_DB = 45


def beam_gain_db(response: Complex, beams: Complex, topology: Topology) -> Real:
    """Return each user's gain through its own beam, |wᴴh(f)|², in dB over its mean in the band.

    `response` is (cells, antennas, all users, subcarriers) and `beams` is (cells, antennas, users).
    The result is (all users, subcarriers).
    """
    links = _own_links(response, topology)
    power = abs(np.einsum("nu,unf->uf", topology.flat(beams).conj(), links)) ** 2
    return style.level_db(power) - style.level_db(power.mean(axis=1, keepdims=True))


def flatness_figure(channel: ChannelArrays, solution: SolutionArrays, bench: Bench) -> Figure:
    """Draw each user's `beam_gain_db` across the band."""
    figure, both = style.panels(2.9, sharey=True)
    pairs = (channel.response, solution.combiners), (channel.response_downlink, solution.precoders)
    for axes, way, (response, beams) in zip(both, DIRECTIONS, pairs, strict=True):
        gain = beam_gain_db(response, beams, bench.topology)
        _draw_curves(axes, channel.subcarrier_hz / 1e6, gain, _user_names(bench))
        axes.set(title=way.capitalize(), xlabel=_FROM_CENTRE)
    both[0].set(ylabel="Gain against its mean (dB)", ylim=style.at_least(both[0].get_ylim(), 1))
    return style.legend_below(figure)


def subcarrier_figure(
    record: RoundResult, solution: SolutionArrays, bench: Bench, unit: str
) -> Figure:
    """Draw each user's measured SINR and its power on every subcarrier."""
    figure, grid = style.panels(5, 2, 2, sharex=True, sharey="row")
    powers_mw = solution.uplink_subcarrier_power, solution.downlink_subcarrier_power
    for top, bottom, way, power_mw in zip(grid[:2], grid[2:], DIRECTIONS, powers_mw, strict=True):
        assert solution.subcarrier_hz is not None and power_mw is not None
        mhz, users = solution.subcarrier_hz / 1e6, record.of(way).users
        sinr_db = np.array([user.subcarrier_db or [np.nan] * len(mhz) for user in users])
        _draw_curves(top, mhz, sinr_db, _user_names(bench))
        for target_db in {user.target_db for user in users}:
            top.axhline(target_db, color=style.INK, linewidth=0.8, label="Target")
        top.set_title(way.capitalize())
        _draw_curves(
            bottom, mhz, style.level_db(bench.topology.flat(power_mw, -2)), _user_names(bench)
        )
        bottom.set_xlabel(_FROM_CENTRE)
    grid[0].set(ylabel="Measured SINR (dB)", ylim=style.at_least(grid[0].get_ylim(), 6))
    grid[2].set(ylabel=f"Power ({unit})", ylim=style.at_least(grid[2].get_ylim(), 6))
    return style.legend_below(figure)


def delay_profile(H: Complex, subcarrier_hz: Real, topology: Topology) -> tuple[Real, Real]:
    """Return delays in seconds, and each user's own link's power at them, (all users, delays).

    The power is the mean over its station's antennas, in dB under the strongest delay.
    """
    count, spacing_hz = 8 * len(subcarrier_hz), subcarrier_hz[1] - subcarrier_hz[0]
    taps = np.fft.ifft(_own_links(H, topology) * np.hanning(len(subcarrier_hz) + 2)[1:-1], count)
    power = np.fft.fftshift((abs(taps) ** 2).sum(axis=1), axes=1)
    profile_db = style.level_db(power) - style.level_db(power.max(axis=1, keepdims=True))
    return np.fft.fftshift(np.fft.fftfreq(count, spacing_hz)), profile_db


def delay_figure(channel: ChannelArrays, bench: Bench) -> Figure:
    """Draw each user's `delay_profile`, as far as a sounding resolves echoes."""
    figure, both = style.panels(2.9, sharey=True)
    for axes, way, H in zip(both, DIRECTIONS, (channel.H, channel.H_downlink), strict=True):
        delay_s, profile_db = delay_profile(H, channel.subcarrier_hz, bench.topology)
        near = abs(delay_s) <= delay_s.max() / 2
        _draw_curves(axes, 1e9 * delay_s[near], profile_db[:, near], _user_names(bench))
        axes.set(title=way.capitalize(), xlabel="Delay (ns)")
    both[0].set(ylabel="Power against its peak (dB)", ylim=(-_DELAY_RANGE_DB, 2))
    return style.legend_below(figure)


def spectra_figure(spectra: Spectra, bench: Bench) -> Figure:
    """Draw the spectrum that each radio received."""
    figure, both = style.panels(3.2, sharey=True)
    received = ("stations", spectra.uplink_spectra_dbfs), ("users", spectra.downlink_spectra_dbfs)
    for axes, way, (kind, dbfs) in zip(both, DIRECTIONS, received, strict=True):
        _draw_curves(axes, spectra.spectrum_hz / 1e6, dbfs, names := bench.receivers(way))
        axes.set(title=f"{way.capitalize()}, at the {kind}", xlabel="From the LO (MHz)")
        if len(names) <= len(style.PALETTE):
            axes.legend(loc="best", ncols=1 + len(names) // 5, fontsize=8)
    both[0].set_ylabel("Power per bin (dBFS)")
    return figure


def _own_links(response: Complex, topology: Topology) -> Complex:
    """Return each user's link to its own station, (all users, antennas, subcarriers)."""
    return response[topology.serving_cell, :, np.arange(topology.users)]


def _user_names(bench: Bench) -> list[str]:
    return [user.name for user in bench.users]


def _draw_curves(axes: Axes, x: Real, curves: Real, names: Sequence[str]) -> None:
    """Draw curves, each with its own colour and name if there are enough colours."""
    order = np.argsort(x)
    if len(names) <= len(style.PALETTE):
        for name, curve in zip(names, curves, strict=True):
            axes.plot(x[order], curve[order], linewidth=1.1, label=style.literal(name))
    else:
        axes.plot(x[order], curves[:, order].T, color=style.BLUE, linewidth=0.7, alpha=0.4)
    axes.margins(x=0)
