"""Finding a transmitter's known waveform in a capture: its delay, carrier and clock."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, special

from testbed.dsp.bursts import fade, is_enough, narrowed
from testbed.dsp.chain import MARGIN
from testbed.dsp.resample import resample
from testbed.model.arrays import Complex, Mask, Real, advance, mean_power, tone

_FALSE_ALARM = 1e-7
_BLOCKS = 128
_PADDING = 16
_SUB_BANDS, _DELAYS = 256, 25
_FADE = 16  # symbols
# The fine search sees half of _BLOCKS bins either way.
MAX_CFO_BINS = _BLOCKS // 2 - 4


@dataclass(frozen=True, eq=False)
class Arrival:
    """One period of the streams, on the transmitter's own carrier and clock."""

    symbols: Complex  # (streams, period)
    delay: float  # symbols by which they lag the known waveforms
    cfo: float  # the carrier frequency offset that was still there, in cycles per symbol
    clear: Mask  # the symbols that no burst is known to cover. The others are faded out
    ungated: Callable[[], Complex]  # gives the symbols with none faded out

    @property
    def lag(self) -> Complex:
        """The phase ramp, (period,), that delays a spectrum as the arrival is delayed."""
        return advance(-self.delay, self.symbols.shape[1])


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
    symbols = _on_senders_clock(faded, period, clock_ppm) * tone(-known_cfo, period)
    lag = _coarse_delay(symbols, conjugate, max_cfo_bins, clear) if is_enough(clear) else None
    if lag is None:
        return None
    cfo = carrier_offset(symbols, np.roll(fft.ifft(known), lag, axis=1))
    symbols *= tone(-cfo, period)
    delay = lag + _fine_delay(fft.fft(symbols), conjugate * advance(lag, period))

    def ungated() -> Complex:
        turn_back = tone(-(known_cfo + cfo), period)
        return _on_senders_clock(streams, period, clock_ppm) * turn_back

    return Arrival(symbols, delay, cfo, clear, ungated)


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
    unit = symbols * (np.where(power > 0, power, 1) ** -0.5).astype(np.float32)[:, None]
    reference = conjugate * (known_power**-0.5).astype(np.float32)[:, None]
    sample = unit[:, np.flatnonzero(clear)[:1024]] * np.sqrt(clear.mean())
    threshold = detection_threshold(sample)(len(reference), period * (4 * max_cfo_bins + 1))
    for half_bins in sorted(range(-2 * max_cfo_bins, 2 * max_cfo_bins + 1), key=abs):
        turned = unit * tone(-half_bins / 2 / period, period) if half_bins else unit
        products = (fft.fft(turned)[:, None] * reference).reshape(-1, period)
        pairs = fft.ifft(products, overwrite_x=True)
        energy = (pairs.real**2 + pairs.imag**2).sum(axis=0)
        if energy.max() > threshold:
            return int(energy.argmax())
    return None


def detection_threshold(sample: Complex) -> Callable[[int, int], float]:
    """Return what noise adds up to over all pairs of antennas, given the senders and the tries.

    `sample` is some of the streams at unit power, which shows any noise that is common to them.
    """
    common = float(np.linalg.eigvalsh(sample @ sample.conj().T / sample.shape[1])[-1])

    def threshold(senders: int, tries: int) -> float:
        pairs, chance = len(sample) * senders, _FALSE_ALARM / tries
        independent = float(special.gammainccinv(pairs, chance))
        excess = float(special.gammainccinv(senders, chance)) - senders
        return max(independent, pairs + common * excess)

    return threshold


def carrier_offset(symbols: Complex, reference: Complex) -> float:
    """Return the CFO, in cycles per symbol, between streams and the waveforms aligned with them."""
    period = symbols.shape[1]
    shape = (_BLOCKS, period // _BLOCKS)
    blocks = np.vecdot(reference.reshape(1, -1, *shape), symbols.reshape(-1, 1, *shape))
    energy = (np.abs(fft.fft(blocks, _BLOCKS * _PADDING)) ** 2).sum(axis=(0, 1))
    return float((peak_of(np.fft.fftshift(energy)) - len(energy) // 2) / (_PADDING * period))


def _fine_delay(spectrum: Complex, conjugate: Complex) -> float:
    """The delay, within a symbol or so, that puts the most energy in one tap."""
    bands = (spectrum[:, None] * conjugate).reshape(-1, _SUB_BANDS, len(conjugate.T) // _SUB_BANDS)
    bands = bands @ np.ones(bands.shape[2], bands.dtype)
    delay = 0.0
    for span in (1.5, 0.08):
        turned = bands * np.exp(2j * np.pi * fft.fftfreq(_SUB_BANDS) * delay)
        energy = (np.abs(turned @ _delay_grid(span)) ** 2).sum(axis=0)
        delay += span * (2 * peak_of(energy) / (_DELAYS - 1) - 1)
    return delay


@cache
def _delay_grid(span: float) -> Complex:
    return np.exp(2j * np.pi * np.outer(fft.fftfreq(_SUB_BANDS), np.linspace(-span, span, _DELAYS)))


def peak_of(values: Real) -> float:
    """Return the index of the maximum, between samples by a parabola."""
    index = int(values.argmax())
    if not 0 < index < len(values) - 1:
        return index
    left, top, right = values[index - 1 : index + 2].astype(float)
    return float(index + (left - right) / (2 * (left - 2 * top + right) - 1e-300))
