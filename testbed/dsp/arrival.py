"""Finding a transmitter in a capture: first its beacon, later its delay, carrier and clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from testbed.dsp.bursts import fade, is_enough, narrowed
from testbed.dsp.chain import MARGIN
from testbed.dsp.resample import resample
from testbed.dsp.tones import without_tones
from testbed.dsp.waveform import Waveforms
from testbed.model.arrays import Complex, Mask, Real, mean_power, phasor

# Short, so that its spectrum is a comb; narrow, so that it passes the receiver's filter even
# when it is far off centre.
BEACON_PERIOD = 256
BEACON_OCCUPANCY = 0.25
CAPTURE_PERIOD = 4096
# The share of the comb's energy that has to match the beacon. Noise reaches this once in 1e14
# tries, and a tone, which fills one line, never does.
_MATCH = 0.41
_FALSE_ALARM = 1e-7
_BLOCKS = 128
_PADDING = 16
_SUB_BANDS = 256
_FADE = 16  # symbols
# The fine search sees half of _BLOCKS bins either way.
MAX_CFO_BINS = _BLOCKS // 2 - 4


@dataclass(frozen=True)
class Beacon:
    """A beacon that was found."""

    cfo: float  # cycles per symbol
    snr: float  # of the whole capture, added up coherently
    power: float = float("nan")  # in the stream's units, where the samples were at hand


def beacon_waveform(seed: int) -> Waveforms:
    """Return the short, narrow waveform that a station sends for its users to lock to."""
    return Waveforms((seed,), BEACON_PERIOD, BEACON_OCCUPANCY)


def find_beacon(
    stream: Complex, beacon: Waveforms, max_cfo: float, clear: Mask | None = None
) -> Beacon | None:
    """Search one stream for a beacon, at any delay and within ±`max_cfo` cycles per symbol.

    Only the `clear` symbols count, if those are given, and steady tones are taken out first.
    """
    size = 2 * CAPTURE_PERIOD
    known = np.fft.fftshift(beacon.spectra()[0])
    used = np.flatnonzero(known)
    clear = np.ones(CAPTURE_PERIOD, bool) if clear is None else clear[:CAPTURE_PERIOD]
    stream = without_tones(stream[:CAPTURE_PERIOD], clear, len(used))
    lines = (used - BEACON_PERIOD // 2) * (size // BEACON_PERIOD)
    shifts = np.arange(-int(max_cfo * size), int(max_cfo * size) + 1)
    combs = fft.fft(stream, size)[shifts[:, None] + lines]
    matched = np.abs(
        fft.ifft(combs * (known[used] / np.abs(known[used])).conj(), 128, norm="forward")
    )
    peaks = matched.max(axis=1) ** 2
    # Only the best shift may match: at any other, it is the beacon's own sidelobes that do.
    best = peaks.argmax()
    if peaks[best] <= _MATCH * np.vdot(combs[best], combs[best]).real * len(used):
        return None
    return _refine(stream, clear, shifts[best] / size, known)


def _refine(stream: Complex, clear: Mask, cfo: float, known: Complex) -> Beacon:
    """The phase's slope from one period to the next gives the rest of the offset."""
    periods = (stream * phasor(-cfo * np.arange(len(stream)))).reshape(-1, BEACON_PERIOD)
    correlations = fft.ifft(fft.fft(periods) * np.fft.ifftshift(known).conj()) / BEACON_PERIOD
    gains = correlations[:, np.abs(correlations.sum(axis=0)).argmax()]
    turns = np.angle(gains * gains.mean().conj()) / (2 * np.pi)
    slope = np.polyfit(np.arange(len(turns)) * BEACON_PERIOD, turns, 1, w=np.abs(gains))[0]
    signal = np.abs(gains.mean()) ** 2
    noise = max(np.mean(np.abs(stream) ** 2) - signal, 1e-3 * signal)
    power = _beacon_power(stream * phasor(-(cfo + slope) * np.arange(len(stream))), clear, known)
    return Beacon(float(cfo + slope), float(len(stream) * signal / noise), power)


def _beacon_power(centred: Complex, clear: Mask, known: Complex) -> float:
    """The least-squares fit to the clear symbols, which neither noise nor their choice biases."""
    folded, counts = (each.reshape(-1, BEACON_PERIOD).sum(axis=0) for each in (centred, clear))
    products = np.fft.fftshift(fft.fft(folded)) * known.conj()
    delay = np.abs(fft.ifft(products, _PADDING * BEACON_PERIOD)).argmax() / _PADDING
    delayed = fft.ifft(np.fft.ifftshift(known) * phasor(-np.fft.fftfreq(BEACON_PERIOD) * delay))
    return float(np.abs(np.vdot(delayed, folded) / (counts @ np.abs(delayed) ** 2)) ** 2)


@dataclass(frozen=True, eq=False)
class Arrival:
    """One period of the streams, on the transmitter's own carrier and clock."""

    symbols: Complex  # (streams, period)
    spectrum: Complex  # their FFT
    delay: float  # symbols by which they lag the known waveforms
    cfo: float  # the carrier frequency offset that was still there, in cycles per symbol
    clear: Mask  # the symbols that no burst is known to cover. The others are faded out
    ungated: Callable[[], Complex]  # gives the symbols with none faded out

    @property
    def lag(self) -> Complex:
        """The phase ramp, (period,), that delays a spectrum as the arrival is delayed."""
        return phasor(-np.fft.fftfreq(self.symbols.shape[1]) * self.delay)


def find_arrival(
    streams: Complex,
    known: Complex,
    known_cfo: float,
    clock_ppm: float,
    max_cfo_bins: int,
    clear: Mask | None = None,
) -> Arrival | None:
    """Find the waveforms whose FFTs are `known`, (antennas, period). None if they are not there.

    The transmitter's carrier is expected `known_cfo` cycles per symbol off and its clock
    `clock_ppm` fast. The carrier may be a further `max_cfo_bins` FFT bins away. Only the
    `clear` symbols count, if those are given.
    """
    period, conjugate = known.shape[1], known.conj()
    faded, clear = _without_bursts(streams, clear, period, clock_ppm)
    symbols = _on_senders_clock(faded, period, clock_ppm) * phasor(-known_cfo * np.arange(period))
    lag = _coarse_delay(symbols, conjugate, max_cfo_bins, clear) if is_enough(clear) else None
    if lag is None:
        return None
    cfo = _carrier_offset(symbols, np.roll(fft.ifft(known), lag, axis=1))
    symbols *= phasor(-cfo * np.arange(period))
    spectrum = fft.fft(symbols)
    delay = lag + _fine_delay(spectrum * phasor(np.fft.fftfreq(period) * lag), conjugate)

    def ungated() -> Complex:
        turn_back = phasor(-(known_cfo + cfo) * np.arange(period))
        return _on_senders_clock(streams, period, clock_ppm) * turn_back

    return Arrival(symbols, spectrum, delay, cfo, clear, ungated)


def _without_bursts(
    streams: Complex, clear: Mask | None, period: int, clock_ppm: float
) -> tuple[Complex, Mask]:
    """The streams with their bursts faded out, and which of the sender's symbols are left whole."""
    if clear is None or clear.all():
        return streams, np.ones(period, bool)
    times = len(clear) / 2 + (np.arange(period) - period / 2) / (1 + clock_ppm * 1e-6)
    whole = narrowed(clear, _FADE + 2).take(np.rint(times).astype(int), mode="clip")
    return streams * fade(clear, _FADE), whole


def _on_senders_clock(streams: Complex, period: int, clock_ppm: float) -> Complex:
    """A looped buffer is a whole number of samples, so a sender cannot correct its own clock."""
    if abs(clock_ppm) * 1e-6 * period < 1e-3:
        return streams[:, MARGIN // 2 :][:, :period]
    step = 1 / (1 + clock_ppm * 1e-6)
    spectrum = fft.fft(streams, fft.next_fast_len(streams.shape[1], real=True))
    return resample(spectrum, (streams.shape[1] - period * step) / 2, step, period)


def _coarse_delay(
    symbols: Complex, conjugate: Complex, max_cfo_bins: int, clear: Mask
) -> int | None:
    """Tries carrier offsets half a bin apart, nearest first, until a correlation stands out."""
    period = symbols.shape[1]
    power, known_power = mean_power(symbols), mean_power(conjugate)
    if not power.any():
        return None
    unit = symbols / np.sqrt(np.where(power > 0, power, 1), dtype=np.float32)[:, None]
    reference = conjugate / np.sqrt(known_power, dtype=np.float32)[:, None]
    sample = unit[:, np.flatnonzero(clear)[:1024]] * np.sqrt(clear.mean())
    threshold = _threshold(sample, len(reference), period * (4 * max_cfo_bins + 1))
    for half_bins in sorted(range(-2 * max_cfo_bins, 2 * max_cfo_bins + 1), key=abs):
        turned = unit * phasor(np.arange(period) * (-half_bins / 2 / period)) if half_bins else unit
        pairs = fft.ifft((fft.fft(turned)[:, None] * reference).reshape(-1, period))
        energy = (pairs.real**2 + pairs.imag**2).sum(axis=0)
        if energy.max() > threshold:
            return int(energy.argmax())
    return None


def _threshold(sample: Complex, senders: int, tries: int) -> float:
    """What noise adds up to over all pairs, also when it is common to the antennas."""
    pairs, chance = len(sample) * senders, _FALSE_ALARM / tries
    common = float(np.linalg.eigvalsh(sample @ sample.conj().T / sample.shape[1])[-1])
    independent = float(special.gammainccinv(pairs, chance))
    excess = float(special.gammainccinv(senders, chance)) - senders
    return float(max(independent, pairs + common * excess))


def _carrier_offset(symbols: Complex, reference: Complex) -> float:
    period = symbols.shape[1]
    shape = (_BLOCKS, period // _BLOCKS)
    blocks = np.vecdot(reference.reshape(1, -1, *shape), symbols.reshape(-1, 1, *shape))
    energy = (np.abs(fft.fft(blocks, _BLOCKS * _PADDING)) ** 2).sum(axis=(0, 1))
    return float((_peak(np.fft.fftshift(energy)) - len(energy) // 2) / (_PADDING * period))


def _fine_delay(spectrum: Complex, conjugate: Complex) -> float:
    """The delay, within a symbol or so, that puts the most energy in one tap."""
    period = spectrum.shape[1]
    bands = (
        (spectrum[:, None] * conjugate).reshape(-1, _SUB_BANDS, period // _SUB_BANDS).sum(axis=2)
    )
    centres = np.fft.fftfreq(period).reshape(_SUB_BANDS, -1).mean(axis=1)
    delay = 0.0
    for span in (1.5, 0.08):
        grid = delay + np.linspace(-span, span, 25)
        energy = (np.abs(bands @ np.exp(2j * np.pi * np.outer(centres, grid))) ** 2).sum(axis=0)
        delay = float(grid[0] + _peak(energy) * (grid[1] - grid[0]))
    return delay


def _peak(values: Real) -> float:
    """The index of the maximum, between samples by a parabola."""
    index = int(values.argmax())
    if not 0 < index < len(values) - 1:
        return index
    left, top, right = values[index - 1 : index + 2].astype(float)
    return float(index + (left - right) / (2 * (left - 2 * top + right) - 1e-300))
