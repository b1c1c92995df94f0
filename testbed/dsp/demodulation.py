"""The data receiver, which knows only a frame's preamble and pilots.

Its first pass is a plain OFDM receiver, with one gain for each carrier. Two things defeat that. A
steady tone leaks into many carriers, and wideband beams that work around such a tone are a filter
far longer than the cyclic prefix. So further passes use the last one's decisions to cancel tones
and to undo that filter, and the pass with the cleanest pilots counts.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from testbed.dsp.arrival import Arrival
from testbed.dsp.equaliser import fit_response, knots_for
from testbed.dsp.ofdm import Frame
from testbed.dsp.phase import phase_track
from testbed.dsp.tones import without_tones
from testbed.model.arrays import Complex, Mask, phasor
from testbed.model.band import SignalBand

_MOST_PASSES = 10
# Unless the pilots' error falls to this share, an undisturbed frame keeps its first pass.
_CLEARLY_BETTER = 0.9
_SETTLED = 0.005  # a relative change in that error
_PEAK = 4.0  # over the median of the spectrum
_TONELESS_SHARE = 0.02  # a tone stands far above the strongest bins that make up this share


@dataclass(frozen=True, eq=False)
class Equalised:
    """A frame's resource elements after equalising, (OFDM symbols, carriers)."""

    grid: Complex
    clear: Mask  # the OFDM symbols that no burst covers, (OFDM symbols, 1)
    carrier: Complex  # the phase that was tracked, as a phasor for each sample
    pilot_error: float  # the mean square error of the clear pilots
    cancelled_tone: bool = False


def equalise(frame: Frame, arrival: Arrival, band: SignalBand) -> Equalised:
    """Equalise the frame in an arrival, which is the result of a search for its `training`."""
    received, clear = arrival.symbols[0], arrival.clear
    latest = _by_carrier(frame, arrival, received)
    if not latest.clear.any():
        return latest
    passes, tones = [latest], _tones_in(received, clear)
    flat = _flattened(received - tones, frame, band)
    disturbed = flat is not None or bool(tones.any())
    if disturbed:
        # Decisions would be too poor to start from, so this pass makes none.
        latest = _by_carrier(frame, arrival, received - tones if flat is None else flat)
        passes.append(replace(latest, cancelled_tone=bool(tones.any())))
    for _ in range(_MOST_PASSES):
        decided = fft.fft(frame.samples_of(frame.decided(latest.grid))) * arrival.lag
        carrier, error = latest.carrier, latest.pilot_error
        response = fit_response((received - tones) / carrier, fft.ifft(decided), clear, band)
        tones = _tones_in(received - fft.ifft(decided * response) * carrier, clear)
        spectrum = fft.fft((received - tones) / carrier) * _inverse(response, band)
        latest = _by_carrier(frame, arrival, fft.ifft(spectrum) * carrier)
        disturbed |= bool(tones.any()) or latest.pilot_error < _CLEARLY_BETTER * error
        if not disturbed:
            break
        passes.append(replace(latest, cancelled_tone=bool(tones.any())))
        if abs(latest.pilot_error - error) < _SETTLED * error:
            break
    return min(passes, key=lambda each: each.pilot_error)


def _tones_in(samples: Complex, clear: Mask) -> Complex:
    lines = round(_TONELESS_SHARE * len(samples))
    return np.asarray(samples * clear - without_tones(samples, clear, lines))


def _flattened(received: Complex, frame: Frame, band: SignalBand) -> Complex | None:
    """Return a frame with the peaks of its spectrum cut down, or None if there are none."""
    spectrum, width = fft.fft(received), max(len(received) // (4 * knots_for(band)), 16)
    power = ndimage.uniform_filter1d(np.abs(spectrum) ** 2, width, mode="wrap")
    usual = np.median(power[np.abs(fft.fftfreq(len(power))) < frame.occupancy / 2])
    if not 0 < _PEAK * usual < power.max():
        return None
    # What only noise and the frame's own ripple explain is left alone.
    return np.asarray(fft.ifft(spectrum / np.sqrt(np.where(power > 2 * usual, power / usual, 1))))


def _by_carrier(frame: Frame, arrival: Arrival, received: Complex) -> Equalised:
    """Take out the phase, and then one gain for each carrier, both as the pilots give them."""
    shift = round(arrival.delay)
    clear = frame.clear_symbols(np.roll(arrival.clear, -shift))
    known = frame.pilots * clear

    def grid_and_channel(samples: Complex) -> tuple[Complex, Complex]:
        grid = frame.grid_of(np.roll(samples, -shift))
        return grid, np.vecdot(known.T, grid.T) / np.maximum(np.count_nonzero(known, axis=0), 1)

    grid, channel = grid_and_channel(received)
    # The phase is tracked on the pilot elements, where the data does not disturb it. The
    # preamble counts no more than any other symbol, or it would outweigh a short frame.
    heard, expected = (
        np.roll(frame.samples_of(elements * (frame.on_comb & clear)), shift)[None]
        for elements in (grid, known * channel)
    )
    carrier: Complex = np.ones_like(received)
    if expected.any():
        carrier = phasor(phase_track(heard, expected, arrival.clear)[0])
        grid, channel = grid_and_channel(received * carrier.conj())
    grid = np.divide(grid, channel, out=np.zeros_like(grid), where=channel != 0)
    errors = (grid - known)[known != 0]
    return Equalised(
        grid, clear, carrier, float(np.vdot(errors, errors).real) / max(len(errors), 1)
    )


def _inverse(response: Complex, band: SignalBand) -> Complex:
    """Return the filter that undoes a response. Beyond the band, it holds its value at the edge."""
    edge = int(band.occupancy / 2 * len(response))
    held = response[np.clip(fft.fftfreq(len(response), 1 / len(response)), -edge, edge).astype(int)]
    power = np.abs(held) ** 2
    return np.asarray(held.conj() / (power + 1e-3 * np.median(power) + 1e-30))
