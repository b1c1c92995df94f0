"""Finding a beacon whose carrier is not known yet."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, phasor

# Short, so that its spectrum is a comb; narrow, so that it passes the receiver's filter even
# when it is far off centre.
BEACON_PERIOD = 256
BEACON_OCCUPANCY = 0.25
CAPTURE_PERIOD = 4096
# The share of the comb's energy that has to match the beacon. Noise reaches this once in 1e14
# tries, and a tone, which fills one line, never does.
_MATCH = 0.41


@dataclass(frozen=True)
class Beacon:
    """A beacon that was found."""

    cfo: float  # cycles per symbol
    snr: float  # of the whole capture, added up coherently


def beacon_waveform(seed: int) -> Waveforms:
    """Return the short, narrow waveform that a station sends for its users to lock to."""
    return Waveforms((seed,), BEACON_PERIOD, BEACON_OCCUPANCY)


def find_beacon(stream: Complex, beacon: Waveforms, max_cfo: float) -> Beacon | None:
    """Search one stream for a beacon, at any delay and within ±`max_cfo` cycles per symbol."""
    stream = stream[:CAPTURE_PERIOD]
    size = 2 * CAPTURE_PERIOD
    known = np.fft.fftshift(beacon.spectra()[0])
    used = np.flatnonzero(known)
    lines = (used - BEACON_PERIOD // 2) * (size // BEACON_PERIOD)
    shifts = np.arange(-int(max_cfo * size), int(max_cfo * size) + 1)
    combs = fft.fft(stream, size)[shifts[:, None] + lines]
    matched = np.abs(
        fft.ifft(combs * (known[used] / np.abs(known[used])).conj(), 128, norm="forward")
    )
    peaks = matched.max(axis=1) ** 2
    energy = np.vecdot(combs, combs).real * len(used)
    peaks[peaks <= _MATCH * energy] = 0
    if not peaks.any():
        return None
    return _refine(stream, shifts[peaks.argmax()] / size, known)


def _refine(stream: Complex, cfo: float, known: Complex) -> Beacon:
    """The phase's slope from one period to the next gives the rest of the offset."""
    periods = (stream * phasor(-cfo * np.arange(len(stream)))).reshape(-1, BEACON_PERIOD)
    correlations = fft.ifft(fft.fft(periods) * np.fft.ifftshift(known).conj()) / BEACON_PERIOD
    gains = correlations[:, np.abs(correlations.sum(axis=0)).argmax()]
    turns = np.angle(gains * gains.mean().conj()) / (2 * np.pi)
    slope = np.polyfit(np.arange(len(turns)) * BEACON_PERIOD, turns, 1)[0]
    signal = np.abs(gains.mean()) ** 2
    noise = max(np.mean(np.abs(stream) ** 2) - signal, 1e-3 * signal)
    return Beacon(float(cfo + slope), float(len(stream) * signal / noise))
