"""Finding a transmitter's known waveform in a capture: its delay, carrier and clock."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, special

from testbed.dsp.bursts import fade, is_enough, narrowed
from testbed.dsp.chain import MARGIN
from testbed.dsp.phase import SEGMENT, phase_track
from testbed.dsp.resample import resample
from testbed.model.arrays import Complex, Mask, Real, advance, mean_power, phasor, tone

_FALSE_ALARM = 1e-7  # the probability that one whole search takes noise for the waveform
_CFO_BLOCKS = 128
_CFO_PADDING = 16
_SUB_BANDS, _DELAYS = 256, 25  # the grid of the search for a fractional delay
_FADE_SYMBOLS = 16
_NOTICED_DRIFT = 0.02  # symbols in one capture, which leaves an error 40 dB under the signal
# `carrier_offset` is unambiguous up to _CFO_BLOCKS / 2 FFT bins either way.
MAX_CFO_BINS = _CFO_BLOCKS // 2 - 4


@dataclass(frozen=True, eq=False)
class Arrival:
    """One period of the received streams, moved onto the transmitter's carrier and clock."""

    symbols: Complex  # (streams, period)
    delay: float  # by which the streams lag the known waveforms, in symbols
    cfo: float  # the carrier offset that was found beyond the expected one, in cycles per symbol
    clear: Mask  # the symbols that no burst is known to cover. The others are faded out
    ungated: Callable[[], Complex]  # returns the symbols with the bursts left in

    @property
    def lag(self) -> Complex:
        """The phase ramp, (period,), that delays a spectrum by the arrival's `delay`."""
        return advance(-self.delay, self.symbols.shape[1])


def find_arrival(
    streams: Complex,
    known: Complex,
    known_cfo: float,
    clock_ppm: float,
    max_cfo_bins: int,
    clear: Mask | None = None,
) -> Arrival | None:
    """Find the waveforms whose FFTs are `known`, (antennas, period), or return None.

    The transmitter's carrier is expected to be `known_cfo` cycles per symbol off, and its clock
    `clock_ppm` fast. The carrier may be a further `max_cfo_bins` FFT bins away. If `clear` is
    given, only those symbols count.
    """
    arrival, drift = _search(streams, known, known_cfo, clock_ppm, max_cfo_bins, clear)
    # The clock is known from the carrier. An LO that wanders by itself makes that a little wrong,
    # which adds up over a long capture.
    if abs(drift) * known.shape[1] > _NOTICED_DRIFT:
        clock_ppm -= drift * 1e6
        return _search(streams, known, known_cfo, clock_ppm, max_cfo_bins, clear)[0] or arrival
    return arrival


def _search(
    streams: Complex,
    known: Complex,
    known_cfo: float,
    clock_ppm: float,
    max_cfo_bins: int,
    clear: Mask | None,
) -> tuple[Arrival | None, float]:
    """Return the arrival on a given clock, and how fast its delay grows, in symbols per symbol."""
    period = known.shape[1]
    faded, clear = _without_bursts(streams, clear, period, clock_ppm)
    symbols = _on_senders_clock(faded, period, clock_ppm) * tone(-known_cfo, period)
    if not is_enough(clear) or not symbols.any():
        return None, 0.0
    if (found := _delay_and_cfo(symbols, known, max_cfo_bins, clear)) is None:
        return None, 0.0
    lag, cfo = found
    symbols *= tone(-cfo, period)
    steady, conjugate, drift = symbols, known.conj() * advance(lag, period), 0.0
    if period > SEGMENT:  # a wandering phase would blur the correlation over so long a time
        aligned = np.roll(fft.ifft(known), lag, axis=1)
        steady = symbols * phasor(-phase_track(symbols, aligned, clear)[0])
        drift = _delay_drift(steady, conjugate, clear)
    delay = lag + _fine_delay(fft.fft(steady), conjugate)

    def ungated() -> Complex:
        return _on_senders_clock(streams, period, clock_ppm) * tone(-(known_cfo + cfo), period)

    return Arrival(symbols, delay, cfo, clear, ungated), drift


def _delay_drift(symbols: Complex, conjugate: Complex, clear: Mask) -> float:
    """Return the delay's growth per symbol, from the first half of the clear ones to the second."""
    times = np.flatnonzero(clear)
    early, late = np.array_split(times, 2)
    is_late = np.arange(len(clear)) >= late[0]
    delays = [_fine_delay(fft.fft(symbols * half), conjugate) for half in (~is_late, is_late)]
    return float((delays[1] - delays[0]) / (late.mean() - early.mean()))


def _without_bursts(
    streams: Complex, clear: Mask | None, period: int, clock_ppm: float
) -> tuple[Complex, Mask]:
    """Return the streams with bursts faded out, and a mask of the sender's untouched symbols."""
    if clear is None or clear.all():
        return streams, np.ones(period, bool)
    times = len(clear) / 2 + (np.arange(period) - period / 2) / (1 + clock_ppm * 1e-6)
    whole = narrowed(clear, _FADE_SYMBOLS + 2).take(np.rint(times).astype(int), mode="clip")
    return streams * fade(clear, _FADE_SYMBOLS), whole


def _on_senders_clock(streams: Complex, period: int, clock_ppm: float) -> Complex:
    """Resample one period onto the sender's clock, which a looped buffer cannot correct."""
    if abs(clock_ppm) * 1e-6 * period < 1e-3:
        return streams[:, MARGIN // 2 :][:, :period]
    step = 1 / (1 + clock_ppm * 1e-6)
    spectrum = fft.fft(streams, fft.next_fast_len(streams.shape[1], real=True))
    return resample(spectrum, (streams.shape[1] - period * step) / 2, step, period)


def _delay_and_cfo(
    symbols: Complex, known: Complex, max_cfo_bins: int, clear: Mask
) -> tuple[int, float] | None:
    """Return the delay in whole symbols and the CFO, or None if the waveforms are not found.

    A long capture may hold a carrier that wanders, or is further off than its narrow bins reach.
    So if the whole of it shows nothing, its clearest segment is searched as a short capture is.
    """
    period = symbols.shape[1]
    parts = [slice(0, period)]
    if period > SEGMENT:
        start = SEGMENT * int(clear.reshape(-1, SEGMENT).sum(axis=1).argmax())
        parts.append(slice(start, start + SEGMENT))
    for part in parts:
        used = np.zeros_like(clear)
        used[part] = clear[part]
        heard, length = symbols if part is parts[0] else symbols * used, part.stop - part.start
        if (lag := _coarse_delay(heard, known.conj(), max_cfo_bins, length, used)) is not None:
            aligned = np.roll(fft.ifft(known), lag, axis=1)
            return lag, carrier_offset(symbols[:, part], aligned[:, part])
    return None


def _coarse_delay(
    symbols: Complex, conjugate: Complex, max_cfo_bins: int, length: int, clear: Mask
) -> int | None:
    """Return the delay in whole symbols, trying CFOs nearest first.

    The CFOs are half a bin apart, for an FFT of `length` symbols.
    """
    period = symbols.shape[1]
    unit, reference = at_unit_power(symbols), at_unit_power(conjugate)
    threshold = detection_threshold(unit, clear)(len(reference), period * (4 * max_cfo_bins + 1))
    for half_bins in sorted(range(-2 * max_cfo_bins, 2 * max_cfo_bins + 1), key=abs):
        turned = unit * tone(-half_bins / 2 / length, period) if half_bins else unit
        products = (fft.fft(turned)[:, None] * reference).reshape(-1, period)
        pairs = fft.ifft(products, overwrite_x=True)
        energy = (pairs.real**2 + pairs.imag**2).sum(axis=0)
        if energy.max() > threshold:
            return int(energy.argmax())
    return None


def at_unit_power(rows: Complex) -> Complex:
    """Scale each row to unit mean power. A silent row stays silent."""
    power = mean_power(rows)
    return np.asarray(rows * (np.where(power > 0, power, 1) ** -0.5).astype(np.float32)[:, None])


def detection_threshold(unit: Complex, clear: Mask) -> Callable[[int, int], float]:
    """Return the detection threshold, as a function of the sending antennas and the tries.

    It applies to the correlation energy of unit-power streams, summed over all pairs of antennas.
    Noise that is common to the streams raises it, and shows in their largest eigenvalue.
    """
    sample = unit[:, np.flatnonzero(clear)[:1024]] * np.float32(np.sqrt(clear.mean()))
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
    shape = (_CFO_BLOCKS, period // _CFO_BLOCKS)
    blocks = np.vecdot(reference.reshape(1, -1, *shape), symbols.reshape(-1, 1, *shape))
    energy = (np.abs(fft.fft(blocks, _CFO_BLOCKS * _CFO_PADDING)) ** 2).sum(axis=(0, 1))
    return float((peak_of(np.fft.fftshift(energy)) - len(energy) // 2) / (_CFO_PADDING * period))


def _fine_delay(spectrum: Complex, conjugate: Complex) -> float:
    """Return the fractional delay, within about a symbol, that puts most energy in one tap."""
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
    """Return the fractional index of the maximum, by parabolic interpolation."""
    index = int(values.argmax())
    if not 0 < index < len(values) - 1:
        return index
    left, top, right = values[index - 1 : index + 2].astype(float)
    return float(index + (left - right) / (2 * (left - 2 * top + right) - 1e-300))
