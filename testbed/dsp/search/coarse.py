"""The coarse search: candidate starts for a pilot at any CFO, in time linear in the capture.

Two correlators give candidates. The differential one multiplies samples a fixed lag apart, which
turns any CFO into a constant phase. A small bank of matched filters is the more sensitive near zero
CFO. Each candidate is then matched coherently at every CFO, and tested at a fixed false-alarm rate.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, special

from testbed.dsp.search.pilot import TINY, Lags, Pilot, correlate, phase_ramp, power
from testbed.model.arrays import Complex, Real

_NEAR_BINS = 2  # the filter bank's usual CFO range either way, in cycles per pilot length
_MOST_BINS = 128  # the widest CFO range that the bank covers by itself, in the same unit
_BATCH_VALUES = 1 << 16
_FALSE_ALARM = 1e-10  # the probability for one start at zero CFO
_MOST_COMPONENTS = 4
_FRACTIONAL_DELAYS = (0, -0.25, 0.25, -0.5, 0.5)


@dataclass(frozen=True)
class CandidateStart:
    """A place in the capture where a pilot may start."""

    pilot: Pilot
    at: int  # where the pilot's first non-zero sample falls
    score: float  # the matched filter's log-likelihood ratio


class CoarseSearch:
    """One pilot's correlators. Their spectra are computed once for a whole capture."""

    def __init__(self, pilot: Pilot, max_cfo: float) -> None:
        self._pilot, self._max_cfo = pilot, max_cfo
        n = len(pilot)
        self._size = fft.next_fast_len(max(1024, (6 if n < 1 << 14 else 2) * n))
        # When the CFO is known to be small, the bank can cover all of it.
        covered = max_cfo < 0.5 and max_cfo * n <= _MOST_BINS
        bins = math.ceil(2 * max_cfo * self._size) / 2 if covered else _NEAR_BINS * self._size / n
        steps = math.floor(2 * bins * n / self._size + 0.5)
        self._bins = np.arange(-steps, steps + 1) / 2
        self._plain = self._spectrum(pilot.samples)
        products = {} if covered else _lag_products(pilot.samples)
        self._lagged = {lag: self._spectrum(product) for lag, product in products.items()}

    def candidates(self, samples: Complex, origin: int) -> list[CandidateStart]:
        """Return the likely starts of the pilot in `samples`, which begin at sample `origin`."""
        pilot, n = self._pilot.samples, len(self._pilot)
        if samples.shape[1] < n:
            return []
        places = np.unique([_block_maxima(score, n // 2) for score in self._scores(samples)])
        windows = sliding_window_view(samples, n, axis=1).swapaxes(0, 1)
        found: dict[int, float] = {}
        screen = special.gammainccinv(len(samples), 1e-2 / n)  # a few % of noise windows pass
        batch = max(1, _BATCH_VALUES // (n * len(samples)))
        for first in range(0, len(places), batch):
            at = places[first : first + batch]
            scores, cfos = matched_filter(windows[at], pilot, self._max_cfo)
            keep = scores > screen
            if keep.any():
                keep[keep] = detection_statistic(windows[at[keep]], pilot, cfos[keep]) > 0.7
            at, cfos, scores = at[keep], cfos[keep], scores[keep]
            if self._pilot.chirp_rate and len(at):
                at, scores = self._smallest_cfo(windows, at, cfos, scores)
            found.update(zip(at.tolist(), scores.tolist(), strict=True))
        return [CandidateStart(self._pilot, origin + at, score) for at, score in found.items()]

    def _smallest_cfo(
        self, windows: Complex, at: Lags, cfos: Real, scores: Real
    ) -> tuple[Lags, Real]:
        """Move each start to its alias of least CFO: a looped chirp matches at every start."""
        pilot, n = self._pilot, len(self._pilot)
        results, stays = [], np.ones(len(at), bool)
        for shifts in (np.arange(1, n), -np.arange(1, n)):
            aliases = (cfos[:, None] + shifts * (pilot.chirp_rate or 0) + 0.5) % 1 - 0.5
            shift, expected = shifts[np.abs(aliases).argmin(1)], np.abs(aliases).min(1)
            moved = np.clip(at + shift, 0, len(windows) - 1)
            # The search stays near the alias, since the channel's other paths have aliases too.
            near = min(self._max_cfo, float(expected.max()) + 1 / n)
            new_scores, new_cfos = matched_filter(windows[moved], pilot.samples, near)
            ties = ~clearly_beats(scores, new_scores, shift, windows.shape[1], n)
            ties &= (np.abs(new_cfos) < np.abs(cfos) - 0.5 / n) & (new_scores > scores / 2)
            results.append((moved[ties], new_scores[ties]))
            stays &= ~ties
        places, scores = map(np.concatenate, zip(*results, (at[stays], scores[stays]), strict=True))
        return places, scores

    def _scores(self, samples: Complex) -> list[Real]:
        """Return each start's score from the filter bank, and from the differential correlator."""
        n, count = len(self._pilot), samples.shape[1] - len(self._pilot) + 1
        level = np.sqrt(power(samples).mean(1, keepdims=True) + TINY)
        y = (samples / level).astype(np.complex64)
        hop = self._size - n + 1
        y = np.pad(y, ((0, 0), (0, -count % hop)))
        blocks = sliding_window_view(y, self._size, axis=1)[:, ::hop]
        envelope = power(y).sum(0)

        spectra = fft.fft(blocks)
        near = np.zeros((blocks.shape[1], hop), np.float32)
        for place in self._bins:
            template = np.roll(self._plain, round(place * self._size / n))
            energy = power(fft.ifft(spectra * template, overwrite_x=True)[..., :hop]).sum(0)
            np.maximum(near, energy * (1 - 0.03 * min(abs(float(place)), 2)), out=near)
        scores: list[Real] = [near.ravel()[:count] / _moving_sum(envelope, n)[:count]]

        if self._lagged:
            anywhere, conjugate = np.zeros_like(near), blocks.conj()
            for lag, template in self._lagged.items():
                product = (blocks[..., lag:] * conjugate[..., :-lag]).sum(0)
                anywhere += power(fft.ifft(fft.fft(product, self._size) * template)[:, :hop])
            scores.append(anywhere.ravel()[:count] / _moving_sum(envelope**2, n)[:count])
        return scores

    def _spectrum(self, template: Complex) -> Complex:
        return np.asarray(fft.fft(template, self._size).conj(), np.complex64)


def _lag_products(pilot: Complex) -> dict[int, Complex]:
    """Return p[n + lag] p*[n], less its mean, for the lags at which it has the most energy."""
    n = len(pilot)
    wanted = next(count for below, count in ((512, 12), (4096, 24), (math.inf, 40)) if n < below)
    # Steps of the golden ratio spread the lags evenly, and coincide with no period of the pilot.
    spread = 1 + (np.arange(2 * wanted) * 0.6180339887 % 1 * (n // 3)).astype(int)

    def product(lag: int) -> Complex:
        values = pilot[lag:] * pilot[:-lag].conj()
        return np.asarray(values - values.mean())

    lags = sorted(set(map(int, spread)), key=lambda lag: -power(product(lag)).sum())
    return {lag: product(lag) for lag in lags[:wanted]}


def _moving_sum(values: Real, n: int) -> Real:
    total = np.concatenate([[0], np.cumsum(values, dtype=float)])
    return np.asarray(total[n:] - total[:-n] + 1e-12 * total[-1] + TINY)


def _block_maxima(score: Real, block: int) -> Lags:
    blocks = np.pad(score, (0, -len(score) % block), constant_values=-1).reshape(-1, block)
    return np.asarray(blocks.argmax(1) + block * np.arange(len(blocks)))


def matched_filter(windows: Complex, pilot: Complex, max_cfo: float) -> tuple[Real, Real]:
    """Return each window's log-likelihood ratio in white noise, and the CFO that maximises it.

    `windows` is (count, antennas, len(pilot)). The ratio is -n Σ ln(1 - ρ²) over the antennas,
    where ρ² is the share of an antenna's energy that the pilot explains.
    """
    n = len(pilot)
    windows = windows - windows.mean(-1, keepdims=True)
    scale = np.sqrt(power(windows).sum(-1, keepdims=True) * power(pilot).sum() + TINY)
    products = windows * (pilot.conj() / scale)
    size = fft.next_fast_len(3 * n)
    spectrum = power(fft.fft(products.astype(np.complex64), size)).sum(1)
    distance = np.abs(fft.fftfreq(size))
    # A zero-stuffed pilot matches equally at several CFOs: take the smallest.
    peak = (spectrum * ((1 - distance / 2) * (distance <= max_cfo + 0.5 / size))).argmax(1)
    rows = np.arange(len(windows))
    left, top, right = (spectrum[rows, (peak + k) % size].astype(float) ** 0.2 for k in (-1, 0, 1))
    between = np.clip((right - left) / np.maximum(4 * top - 2 * left - 2 * right, TINY), -0.5, 0.5)
    cfos = np.clip(((peak + between) / size + 0.5) % 1 - 0.5, -max_cfo, max_cfo)
    shares = power(products @ phase_ramp(-cfos, n)[:, :, None])[..., 0]
    return -n * np.log1p(-np.minimum(shares, 1 - 1e-4)).sum(1), cfos


def detection_statistic(windows: Complex, pilot: Complex, cfos: Real) -> Real:
    """Return each window's log-likelihood ratio over its threshold. From 1 up it is a detection.

    A doubtful window is tested again by halves, in case it holds a sample slip. A short pilot is
    also tested antenna by antenna, in case their delays differ.
    """
    _, antennas, n = windows.shape
    value = _log_likelihood(windows, pilot, cfos)
    doubtful = (value > 0.2) & (value < 1)
    if doubtful.any():
        windows, cfos, half = windows[doubtful], cfos[doubtful], int(0.45 * n)
        halves = (slice(half), slice(-half, None)) if n >= 64 else ()
        again = [_log_likelihood(windows[..., part], pilot[part], cfos) for part in halves]
        if antennas > 1 and n <= 512:
            alone = _log_likelihood(windows.reshape(-1, 1, n), pilot, cfos.repeat(antennas))
            again.append(alone.reshape(-1, antennas).max(1))
        value[doubtful] = np.max([value[doubtful], *(one / 1.1 for one in again)], 0)
    return value


def is_detected(window: Complex, pilot: Complex, cfo: float) -> bool:
    """Return whether one window (antennas, len(pilot)) holds the pilot at this CFO."""
    return bool(detection_statistic(window[None], pilot, np.array([cfo]))[0] >= 1)


def delay_profile(samples: Complex, pilot: Complex) -> Real:
    """Return the squared correlation coefficient (antennas, lags) wherever the pilot fits whole."""
    n, samples = len(pilot), samples - samples.mean(1, keepdims=True)
    scale = np.sqrt(power(samples).mean(1, keepdims=True) * n * power(pilot).sum() + TINY)
    return power(correlate(samples, pilot)[:, n - 1 : 1 - n] / scale)


def _log_likelihood(windows: Complex, pilot: Complex, cfos: Real) -> Real:
    """Return a log-likelihood ratio that holds in any background, divided by its threshold.

    The background is rarely white: it may be narrowband, periodic or bursty, and the same on
    every antenna. So the antennas are first reduced to principal components, and the variance
    of each correlation comes from how the residual's spectrum and envelope overlap the pilot's.
    """
    n = len(pilot)
    back = phase_ramp(-cfos, n)[:, None]
    windows = _principal_components(windows - windows.mean(-1, keepdims=True)) * back
    # A carrier is no evidence of the pilot: every on-off signal has one, and so has a tone.
    if abs(pilot.mean()) ** 2 < 0.9 * power(pilot).mean():
        windows, pilot = windows - windows.mean(-1, keepdims=True), pilot - pilot.mean()
    size = fft.next_fast_len(2 * n)
    slopes = np.exp(-2j * np.pi * np.outer(_FRACTIONAL_DELAYS, fft.fftfreq(size)))
    delayed = fft.ifft(fft.fft(pilot, size) * slopes)[:, :n]
    shares = power(windows @ delayed.conj().T) / (power(windows).sum(-1, keepdims=True) + TINY)
    wave = delayed[(shares.sum(1) / (power(delayed).sum(1) + TINY)).argmax(-1)][:, None]
    wave = wave - (wave * back.conj()).mean(-1, keepdims=True) * back
    energy = power(wave).sum(-1) + 1e-9
    inner = (windows * wave.conj()).sum(-1)
    residual = windows - (inner / energy)[..., None] * wave
    unexplained = power(residual).sum(-1) + 1e-12 * power(windows).sum((1, 2))[:, None] + TINY
    residual, wave = residual / np.sqrt(unexplained)[..., None], wave / np.sqrt(energy)[..., None]
    inflation = _variance_factor(residual, wave)
    freedom = np.maximum((n - 2) / np.maximum(inflation, 1) - windows.shape[1] + 1, 1)
    ratio = power(inner) / (energy * unexplained * np.minimum(inflation, 1))
    evidence = (freedom * np.log1p(ratio)).sum(1)
    chance = _FALSE_ALARM / (1 + np.abs(cfos) * n)
    return np.asarray(evidence / special.gammainccinv(windows.shape[1], chance))


def _variance_factor(residual: Complex, wave: Complex) -> Real:
    """Return the variance of two unit vectors' correlation, over what white noise would give."""
    n = residual.shape[-1]
    size = fft.next_fast_len(2 * n)
    products = residual * wave.conj()
    in_time = n * power(products).sum(-1)
    in_frequency = (power(fft.fft(residual, size)) * power(fft.fft(wave, size))).sum(-1) / size
    inflation = np.maximum(1.1 * in_frequency, 0.05) * np.maximum(in_time, 1)
    if n >= 256:  # correlations at CFOs nearby also show a background with a symbol rate
        bins = max(32, n // 16)
        nearby = np.roll(power(fft.fft(products)), bins, -1)[..., : 2 * bins]
        inflation = np.maximum(inflation, 0.9 * n * np.median(nearby, -1) / np.log(2))
    # Two real signals, such as BPSK, put all of that variance in one dimension.
    one_sided = n * np.abs((products**2).sum(-1)) / (in_time + TINY)
    return np.asarray(inflation * (1 + np.maximum(one_sided - 1.5 / np.sqrt(n), 0)))


def _principal_components(windows: Complex) -> Complex:
    if windows.shape[1] == 1:
        return windows
    windows = windows / np.sqrt(power(windows).sum(-1, keepdims=True) + TINY)
    _, vectors = np.linalg.eigh(windows @ windows.conj().swapaxes(1, 2))
    count = min(_MOST_COMPONENTS, max(1, windows.shape[2] // 32))
    return np.asarray(vectors[..., -count:].conj().swapaxes(1, 2) @ windows)


def clearly_beats(new: Real, old: Real, shift: Lags, antennas: int, n: int) -> NDArray[np.bool_]:
    """Return whether each new ratio beats the old, `shift` samples away, as no sidelobe would.

    A sidelobe of a single frame explains less by about shift / n. In a loop it explains as much,
    and the two ratios differ only by the noise in the samples that the windows do not share.
    """
    shift = np.abs(shift)
    new_share, old_share = (-np.expm1(-ratio / (antennas * n)) for ratio in (new, old))
    beyond_noise = new - old > 3 * np.sqrt(2 * antennas * shift)
    return np.asarray(beyond_noise & (old_share < new_share * (1 - shift / (2 * n))))
