"""Finding stations' beacons in a capture, on carriers that are not known yet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.tones import without_tones
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, Mask, phasor

# A beacon is short, so that its spectrum is a comb. It is narrow, so that it passes the receiver's
# filter even when it is far off centre.
BEACON_PERIOD = 256
BEACON_OCCUPANCY = 0.25
CAPTURE_PERIOD = 4096
# The share of the comb's energy that has to match the beacon. Noise reaches this once in 1e14
# tries, and a tone, which fills one line, never does.
_MATCH_SHARE = 0.41
_BINS = 2 * CAPTURE_PERIOD
_MOST_TRIES = 8192  # pairs of a beacon and a comb in one pass. The strongest combs go first
_PADDING = 16
_USED_BINS = np.flatnonzero(
    np.fft.fftshift(Waveforms((0,), BEACON_PERIOD, BEACON_OCCUPANCY).spectra()[0])
)


@dataclass(frozen=True)
class Beacon:
    """A beacon that was found."""

    cfo: float  # cycles per symbol
    snr: float  # linear, after coherent integration over the whole capture
    power: float = float("nan")  # in the stream's units. NaN if a node reported the beacon


def beacon_waveform(seed: int) -> Waveforms:
    """Return the short, narrow waveform that a station sends for its users to lock to."""
    return Waveforms((seed,), BEACON_PERIOD, BEACON_OCCUPANCY)


def find_beacons(
    stream: Complex, beacons: Sequence[Waveforms], max_cfo: float, clear: Mask | None = None
) -> list[Beacon | None]:
    """Search one stream for each beacon, at any delay and within ±`max_cfo` cycles per symbol.

    If `clear` is given, only those symbols count. Steady tones are subtracted first. Each beacon
    that is found is subtracted too, which uncovers weaker ones.
    """
    clear = np.ones(CAPTURE_PERIOD, bool) if clear is None else clear[:CAPTURE_PERIOD]
    stream, found = stream[:CAPTURE_PERIOD], {}
    missing = {n: np.fft.fftshift(beacon.spectra()[0]) for n, beacon in enumerate(beacons)}
    while missing:
        stream = without_tones(stream, clear, len(_USED_BINS))
        if not (cfos := _matches(stream, missing, max_cfo)):
            break
        for index, cfo in cfos.items():
            found[index], model = _refine(stream, clear, cfo, missing.pop(index))
            stream = stream - model
    return [found.get(index) for index in range(len(beacons))]


def _matches(stream: Complex, known: dict[int, Complex], max_cfo: float) -> dict[int, float]:
    """Return the coarse CFO of each beacon that matches a comb of lines, strongest first."""
    shifts = np.arange(-int(max_cfo * _BINS), int(max_cfo * _BINS) + 1)
    lines = (_USED_BINS - BEACON_PERIOD // 2) * (_BINS // BEACON_PERIOD)
    combs = fft.fft(stream, _BINS)[shifts[:, None] + lines]
    energy = np.vecdot(combs, combs).real
    tried = np.argsort(-energy)[: _MOST_TRIES // len(known)]
    combs, matches = combs[tried], []
    for index, spectrum in known.items():
        unit = spectrum[_USED_BINS].conj() / np.abs(spectrum[_USED_BINS])
        peaks = np.abs(fft.ifft(combs * unit, 128, norm="forward")).max(axis=1) ** 2
        # Only the best shift is tested, because the beacon's own sidelobes match at the others.
        best = peaks.argmax()
        if peaks[best] > _MATCH_SHARE * energy[tried[best]] * len(_USED_BINS):
            matches.append((peaks[best], index, float(shifts[tried[best]] / _BINS)))
    return {index: cfo for _, index, cfo in sorted(matches, reverse=True)}


def _refine(stream: Complex, clear: Mask, cfo: float, known: Complex) -> tuple[Beacon, Complex]:
    """Return a beacon and its fitted samples. The phase slope across periods refines the CFO."""
    periods = (stream * phasor(-cfo * np.arange(len(stream)))).reshape(-1, BEACON_PERIOD)
    correlations = fft.ifft(fft.fft(periods) * np.fft.ifftshift(known).conj()) / BEACON_PERIOD
    gains = correlations[:, np.abs(correlations.sum(axis=0)).argmax()]
    # With a burst in its middle, a capture may have matched a sidelobe, across which phases wrap.
    times, near = np.arange(len(gains)), fft.fftfreq(_PADDING * len(gains))
    rough = near[np.abs(fft.fft(gains, len(near))).argmax()]
    gains = gains * phasor(-rough * times)
    turns = np.angle(gains * gains.mean().conj()) / (2 * np.pi)
    cfo += (rough + np.polyfit(times, turns, 1, w=np.abs(gains))[0]) / BEACON_PERIOD
    signal = np.abs(gains.mean()) ** 2
    noise = max(np.mean(np.abs(stream) ** 2) - signal, 1e-3 * signal)
    carrier = phasor(cfo * np.arange(len(stream)))
    power, period = _fit_beacon(stream * carrier.conj(), clear, known)
    model = np.tile(period.astype(np.complex64), len(periods)) * carrier * clear
    return Beacon(float(cfo), float(len(stream) * signal / noise), power), model


def _fit_beacon(centred: Complex, clear: Mask, known: Complex) -> tuple[float, Complex]:
    """Return a beacon's least-squares power, and one fitted period of it with its echoes."""
    folded, counts = (each.reshape(-1, BEACON_PERIOD).sum(axis=0) for each in (centred, clear))
    products = np.fft.fftshift(fft.fft(folded)) * known.conj()
    delay = np.abs(fft.ifft(products, _PADDING * BEACON_PERIOD)).argmax() / _PADDING
    frequency = fft.fftfreq(BEACON_PERIOD)
    shapes = (frequency / BEACON_OCCUPANCY) ** np.arange(3)[:, None]
    delayed = fft.ifft(np.fft.ifftshift(known) * phasor(-frequency * delay) * shapes)
    gram, along = (delayed.conj() * counts) @ delayed.T, delayed.conj() @ folded
    return float(np.abs(along[0] / gram[0, 0]) ** 2), np.linalg.lstsq(gram, along)[0] @ delayed
