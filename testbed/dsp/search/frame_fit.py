"""Least squares for one frame: y = exp(j2π cfo n) Σ h ∗ pilot + DC + noise, on each antenna.

It gives the channel's taps, the CFO and the SFO, and from them each link's gain, delay and noise.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from testbed.dsp.search.pilot import TINY, Group, Lags, correlate, extent, phase_ramp, power
from testbed.model.arrays import Complex, Real

MAX_TAIL = 256  # samples kept of a fractional delay's sinc tails, past each end of a frame
MAX_SFO = 200e-6
_MAX_TAP_LAG = 24
_FEWEST_PAIRS = 24  # fewer pairs of repeated samples cannot tell noise from distortion


def max_tap_lag(rows: int, pilots: int = 1) -> int:
    """Return how many taps either side of the start a fit to `rows` samples can afford."""
    return max(1, min(rows // 16, rows // (8 * pilots) - 1, _MAX_TAP_LAG))


@dataclass(frozen=True, eq=False)
class Basis:
    """The regressors of a frame: its pilots at each delay, as the columns of a matrix."""

    group: Group
    sfo: float
    max_lag: int  # taps either side of the start
    rows: slice  # the samples that are fitted. Near the ends, neighbouring signals leak in
    waves: Complex  # (pilots, frame length)
    columns: Complex  # (pilots × width and a few more, frame length)
    gram: Complex
    values: Real  # the eigenvalues of `gram` that are not zero, and their vectors
    vectors: Complex

    @property
    def span(self) -> tuple[int, int]:
        """The first and past-the-last sample of the frame that the basis was built for."""
        return self.rows.start - self.max_lag, self.rows.stop + self.max_lag

    @property
    def width(self) -> int:
        """The number of columns per pilot: its taps, and two for a fractional delay's tails."""
        return 2 * self.max_lag + 3

    def part(self, member: int) -> slice:
        """Return the columns of the group's pilot number `member`."""
        return slice(member * self.width, (member + 1) * self.width)

    def solve(self, samples: Complex) -> Complex:
        """Return the least-squares taps (..., columns) of samples that cover `rows`."""
        inner = (samples.conj() @ self.columns[:, self.rows].T).conj()
        return np.asarray(inner @ self.vectors.conj() / self.values @ self.vectors.T)

    @property
    def is_separable(self) -> bool:
        """Whether, on the fitted rows, no pilot is nearly a mixture of the others."""
        middle = np.arange(len(self.group)) * self.width + self.max_lag
        gram = self.gram[np.ix_(middle, middle)]
        scale = np.sqrt(gram.diagonal().real) + 1e-100
        return bool(np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] > 0.03)

    @functools.cached_property
    def paths(self) -> tuple[Real, Real]:
        """A fine grid of delays, and the taps of a single path at each."""
        delays = np.arange(-16 * self.max_lag, 16 * self.max_lag + 1) / 16
        tail = -np.sin(np.pi * delays) / np.pi
        taps = np.sinc(np.arange(-self.max_lag, self.max_lag + 1)[:, None] - delays)
        return delays, np.vstack([taps, tail, tail * delays])

    @functools.cached_property
    def wide_columns(self) -> Complex:
        """The pilots' columns with their tails, up to `MAX_TAIL` samples past each end."""
        sent = self.columns[self.max_lag :: self.width][: len(self.group)]
        return np.concatenate([_delayed(np.pad(wave, MAX_TAIL), self.max_lag) for wave in sent])

    @functools.cached_property
    def repeats(self) -> tuple[int, Lags]:
        """The best repetition lag, and the fitted rows whose pilot samples recur after that lag."""
        best = 1, np.zeros(0, np.intp)
        for lag in {period for pilot in self.group for period in pilot.periods}:
            differ = np.abs(self.waves[:, lag:] - self.waves[:, :-lag]).max(0) > 2e-3
            near = np.convolve(differ, np.ones(2 * self.max_lag + 1))[self.max_lag :]
            same = np.flatnonzero(near[self.rows.start : max(0, self.rows.stop - lag)] == 0)
            if len(same) < 2 * lag:  # leave out a cyclic prefix, in which the radio settles
                same = same[-lag:]
            best = (lag, same) if len(same) > len(best[1]) else best
        return best


def build_basis(group: Group, first: int, last: int, sfo: float = 0.0) -> Basis:
    """Return the basis for samples `first` to `last` of a frame whose clock is fast by `sfo`."""
    begin, end = extent(group)
    waves = np.zeros((len(group), end - begin), complex)
    for wave, pilot in zip(waves, group, strict=True):
        wave[pilot.lead - begin :][: len(pilot)] = pilot.samples
    max_lag = min(max_tap_lag(last - first, len(group)), max_distinct_lag(group))
    sent = _stretched(waves, sfo) if sfo else waves
    columns = np.concatenate([_delayed(wave, max_lag) for wave in sent])
    rows = slice(first + max_lag, last - max_lag)

    def basis_of(columns: Complex) -> Basis:
        gram = columns[:, rows].conj() @ columns[:, rows].T
        values, vectors = np.linalg.eigh(gram)
        on = values > 1e-9 * values[-1] + TINY
        return Basis(group, sfo, max_lag, rows, waves, columns, gram, values[on], vectors[:, on])

    basis = basis_of(columns)
    if last - first < 24 * len(group):
        return basis
    # The tails are made orthogonal to the pilots' columns, so that they do not affect the taps.
    tails = _neighbour_tails(end - begin, max_lag)
    return basis_of(np.concatenate([columns, tails - basis.solve(tails[:, rows]) @ columns]))


def max_distinct_lag(group: Group) -> int:
    """Return the largest lag that keeps pilots apart: half the shift between two shifted copies."""
    max_lag = max(map(len, group))
    for one, other in itertools.combinations(group, 2):
        alike = np.abs(correlate(one.samples, other.samples)) / np.sqrt(len(one) * len(other))
        shift = int(alike.argmax()) - len(other) + 1 + one.lead - other.lead
        if alike.max() > 0.45 and abs(shift) > 2:
            max_lag = min(max_lag, (abs(shift) - 1) // 2)
    return max_lag


def _delayed(wave: Complex, max_lag: int) -> Complex:
    """Return a wave at each whole delay, and two columns for a fractional delay's long tails.

    Beyond the taps, sinc(k - τ) is close to -sin(πτ)/π · (-1)^k · (1/k + τ/k²).
    """
    n = len(wave)
    k = np.arange(1 - n, n)
    inverse = np.where(np.abs(k) > max_lag, 1 / np.where(k, k, 1), 0)
    kernels = (1 - 2 * (k % 2)) * np.stack([inverse, inverse**2]) + 0j
    tails = correlate(kernels, wave[::-1].conj())[:, n - 1 : 2 * n - 1]
    return np.concatenate([sliding_window_view(np.pad(wave, max_lag), n)[::-1], tails])


def _neighbour_tails(n: int, max_lag: int) -> Complex:
    """Return columns for the sinc tails of whatever comes just before and after the frame."""
    k = np.arange(n)
    shapes = [(1 - 2 * (k % 2)) * max_lag / (k + distance) for distance in (1, 4 * max_lag)]
    return np.array([*shapes, *(shape[::-1] for shape in shapes)], complex)


def _stretched(waves: Complex, sfo: float) -> Complex:
    """Return the waves at times n + sfo · (n - middle), by a chirp z-transform of their spectra."""
    from scipy.signal import zoom_fft  # slow to import, and few frames need it

    n = waves.shape[1]
    size = fft.next_fast_len(n + 256)
    times = np.arange(n + 1) * (1 + sfo) - sfo * n / 2
    summed = zoom_fft(fft.fftshift(fft.fft(waves, size), -1), -times[[0, -1]], n, fs=size)
    return np.asarray(summed * np.exp(-2j * np.pi * (size // 2) * times[:-1] / size) / size)


@dataclass(frozen=True, eq=False)
class FrameFit:
    """A frame's least-squares fit. Arrays over time cover the basis's rows, without the CFO."""

    basis: Basis
    cfo: float
    taps: Complex  # (antennas, columns)
    model: Complex
    residual: Complex
    noise: Real  # (antennas,): the residual's power, corrected for the degrees of freedom
    dc: Complex  # the part of a DC offset that the pilots cannot imitate, at unit energy

    @property
    def cost(self) -> float:
        """Σ ln(noise power) over the antennas: the negative log-likelihood of a sample."""
        return float(np.log(self.noise).sum())


def fit_frame(samples: Complex, basis: Basis, cfo: float) -> FrameFit:
    """Fit (antennas, frame length) samples at the best CFO near `cfo`, by Gauss-Newton steps."""
    best = _fit_at(samples, basis, cfo)
    n = best.model.shape[1]
    for _ in range(8):
        step, spread = _gauss_newton_step(best, _ramp(n) * best.model[None] * 2j * np.pi)
        if abs(step[0]) < 0.1 * spread[0]:
            break
        trial = _fit_at(samples, basis, best.cfo + float(np.clip(step[0], -0.3, 0.3)) / n)
        if trial.cost >= best.cost:
            break
        best = trial
    return best


def fit_sfo(samples: Complex, fit: FrameFit, guess: float = 0.0) -> FrameFit:
    """Return the fit with an SFO, searched from `guess`, if that is clearly better; else `fit`."""
    basis, n = fit.basis, fit.model.shape[1]
    if n < 1000:
        return fit

    def refit(sfo: float, cfo: float) -> FrameFit:
        sfo = float(np.clip(sfo, -MAX_SFO, MAX_SFO))
        return fit_frame(samples, build_basis(basis.group, *basis.span, sfo), cfo)

    best = refit(guess, fit.cfo) if guess else fit
    for _ in range(6):
        size = fft.next_fast_len(n)
        slope = fft.ifft(fft.fft(best.model, size) * 2j * np.pi * fft.fftfreq(size))[:, :n]
        slope[:, :8] = slope[:, -8:] = 0
        step, spread = _gauss_newton_step(best, _ramp(n) * slope[None])
        # Go on while the step is significant, and would take more than 2 % off the residual.
        if (step[0] / spread[0]) ** 2 < max(32, 0.04 * best.residual.size):
            break
        trial = refit(best.basis.sfo + step[0] / n, best.cfo)
        if trial.cost >= best.cost:
            break
        best = trial
    return best if best.cost < fit.cost else fit


def has_common_cfo(fit: FrameFit) -> bool:
    """Return whether the fit's last pilot has the CFO of the others, as those of one radio do."""
    basis, n = fit.basis, fit.model.shape[1]
    last = basis.part(len(basis.group) - 1)
    own = fit.taps[:, last] @ basis.columns[last, basis.rows]
    step, spread = _gauss_newton_step(fit, _ramp(n) * np.stack([fit.model, own]) * 2j * np.pi)
    return bool(abs(step[1]) < max(5 * spread[1], 0.015))


def _ramp(n: int) -> Real:
    return np.arange(n) / n - 0.5


def _fit_at(samples: Complex, basis: Basis, cfo: float) -> FrameFit:
    """Fit the taps and a DC offset at one fixed CFO."""
    back = phase_ramp(-cfo, basis.rows.stop)[basis.rows]
    both = np.vstack([samples[:, basis.rows] * back, back])
    taps = basis.solve(both)
    model = taps @ basis.columns[:, basis.rows]
    residual = both - model
    left = float(power(residual[-1]).sum())
    weight = left**-0.5 if left > 1e-3 * len(back) else 0.0
    dc = residual[-1] * weight
    level = (residual[:-1] @ dc.conj() * weight)[:, None]
    taps, model, residual = (part[:-1] - level * part[-1] for part in (taps, model, residual))
    freedom = max(1, len(back) - len(basis.values) - 1)
    noise = (power(residual).sum(1) + 1e-15 * power(model).sum(1)) / freedom + TINY
    return FrameFit(basis, cfo, taps, model, residual, noise, dc)


def _gauss_newton_step(fit: FrameFit, slopes: Complex) -> tuple[Real, Real]:
    """Return the step in some parameters and its standard error, given the model's derivatives."""
    basis, weight = fit.basis, fit.noise[:, None] ** -0.5
    slopes = slopes * weight
    free = slopes - basis.solve(slopes) @ basis.columns[:, basis.rows]
    free = (free - (free @ fit.dc.conj())[..., None] * fit.dc).reshape(len(slopes), -1)
    # The taps can imitate a CFO of a chirp. There is then nothing to learn, and no step.
    whole = power(slopes).sum((1, 2))
    blind = power(free).sum(1) < 0.02 * whole
    information = (free.conj() @ free.T).real + np.diag(1e6 * whole * blind + 1e-9 * whole + TINY)
    inverse = np.linalg.inv(information)
    step = inverse @ (free.conj() @ (fit.residual * weight).ravel()).real
    return step * ~blind, np.sqrt(np.abs(np.diag(inverse)) / 2) + TINY


def estimate_links(fit: FrameFit) -> tuple[Complex, Real, Real]:
    """Return the channel and delay (antennas, pilots), and the received power (antennas,).

    The gain, for pilots of unit power, counts every path. The phase and the delay in samples belong
    to the strongest path. Channel and delay are NaN if the pilots are too alike.
    """
    basis = fit.basis
    delays, paths = basis.paths
    antennas = np.arange(len(fit.taps))
    inverse = basis.vectors / basis.values @ basis.vectors.conj().T
    links = []
    for member in range(len(basis.group)):
        part = basis.part(member)
        gram = basis.gram[part, part]
        projected = fit.taps[:, part] @ gram.T
        inner = projected @ paths
        strength = power(inner) / ((paths * (gram.real @ paths)).sum(0) + TINY)
        # A periodic pilot fits as well a period away, so ties go to the nearest delay.
        best = (strength * (1 - 1e-3 * np.abs(delays))).argmax(1)
        # On a link too weak to show its own delay, the best of many would only be noise.
        clear = strength[antennas, best] / fit.noise
        best = np.where(clear > 12, best, best[clear.argmax()])
        one_path = strength[antennas, best]
        blur = gram @ inverse[part, part]  # how much noise the taps take up
        spread = np.sqrt(abs((blur * blur.T).sum()))
        others = (projected * fit.taps[:, part].conj()).sum(1).real - one_path
        others -= (blur.trace().real - 1) * fit.noise
        energy = one_path + others * (others > 3 * spread * fit.noise)
        gain = np.sqrt(energy / (gram[basis.max_lag, basis.max_lag].real + TINY))
        phase = np.exp(1j * np.angle(inner[antennas, best]))
        links.append((gain * phase, delays[best]))
    channel, delay = (np.stack(part, 1) for part in zip(*links, strict=True))
    if not basis.is_separable:
        return channel * np.nan, delay * np.nan, power(fit.model).mean(1)
    return channel, delay, power(channel) @ power(basis.waves).mean(1)


def estimate_noise(fit: FrameFit, neighbour: FrameFit | None) -> Real:
    """Return the noise power (antennas,): the residual, less what repeats with the pilot.

    That part is the radios' distortion, which more power would not overcome, and is not noise.
    It shows where the pilot repeats itself, or against another frame of the same pilot.
    """
    noise = fit.noise
    lag, rows = fit.basis.repeats
    if len(rows) >= _FEWEST_PAIRS:
        change, model = fit.residual[:, rows + lag] - fit.residual[:, rows], fit.model[:, rows]
        drifted = power((change * model.conj()).sum(1)) / (power(model).sum(1) + TINY)
        fresh = (power(change).sum(1) - drifted) / (2 * len(rows) - 2)
        # The differences are fewer and so noisier: they are used only if clearly smaller.
        drop = (1 - fresh / fit.noise) * np.sqrt(len(rows))
        noise = np.where((drop > 2.5) | (drop.sum() > 2.5 * np.sqrt(len(drop))), fresh, noise)
    if neighbour is not None and neighbour.residual.shape == fit.residual.shape:
        n = fit.residual.shape[1]
        ours, theirs = fit.residual[:, 1:-1], neighbour.residual
        inner = [power((ours * theirs[:, k : n - 2 + k].conj()).sum(1)) for k in range(3)]
        alike = np.sqrt(np.max(inner, 0) / (power(ours).sum(1) * power(theirs).sum(1) + TINY))
        spectra = power(fft.fft([fit.residual, theirs])) + TINY
        chance = np.sqrt((spectra / spectra.sum(2, keepdims=True)).prod(0).sum(1))
        noise = np.minimum(noise, fit.noise * (1 - alike * (alike > 4.5 * chance)))
    return np.asarray(np.maximum(noise, 1e-15 * power(fit.model).mean(1) + TINY))


def reconstruct(fit: FrameFit) -> Complex:
    """Return the noiseless frame, with `MAX_TAIL` samples either side, for cancellation."""
    basis = fit.basis
    # Taps that the fitted rows barely constrain would run wild at the ends.
    ridge = fit.noise * len(basis.values) / (power(fit.model).mean(1) + TINY)
    shrink = basis.values / (basis.values + np.minimum(ridge[:, None], 0.01 * basis.values.max()))
    taps = (fit.taps @ basis.vectors.conj() * shrink) @ basis.vectors.T
    wide = taps[:, : len(basis.wide_columns)] @ basis.wide_columns
    carrier = phase_ramp(fit.cfo, wide.shape[1])
    return np.asarray(wide * carrier / carrier[MAX_TAIL])
