"""Least squares for one frame: y = exp(j2πfn) Σ h ∗ pilot + DC + noise, on each antenna."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from testbed.dsp.search.basis import Basis, build_basis
from testbed.dsp.search.pilot import TINY, Reals, Samples, power, turn

MAX_DRIFT = 200e-6


@dataclass(frozen=True, eq=False)
class Fit:
    """The arrays over time cover the basis's rows, with the carrier offset taken out."""

    basis: Basis
    offset: float
    drift: float
    taps: Samples
    model: Samples
    rest: Samples
    noise: Reals  # the power of `rest`, made up for what the fit absorbed
    dc: Samples  # a constant, as far as the pilots cannot imitate it; unit energy

    @property
    def misfit(self) -> float:
        return float(np.log(self.noise).sum())


def fit_frame(samples: Samples, basis: Basis, offset: float, drift: float = 0.0) -> Fit:
    """The fit at the best carrier offset near `offset`, by Gauss-Newton steps."""
    best = _fit_at(samples, basis, offset, drift)
    n = best.model.shape[1]
    for _ in range(8):
        step, spread = _step(best, _ramp(n) * best.model[None] * 2j * np.pi)
        if abs(step[0]) < 0.1 * spread[0]:
            break
        trial = _fit_at(samples, basis, best.offset + float(np.clip(step[0], -0.3, 0.3)) / n, drift)
        if trial.misfit >= best.misfit:
            break
        best = trial
    return best


def fit_drift(samples: Samples, fit: Fit, guess: float = 0.0) -> Fit:
    """The fit with the difference between the two sample clocks, if that is clearly better."""
    basis, n = fit.basis, fit.model.shape[1]
    if n < 1000:
        return fit

    def refit(drift: float, offset: float) -> Fit:
        first, last = basis.rows.start - basis.reach, basis.rows.stop + basis.reach
        drift = float(np.clip(drift, -MAX_DRIFT, MAX_DRIFT))
        return fit_frame(samples, build_basis(basis.group, first, last, drift), offset, drift)

    best = refit(guess, fit.offset) if guess else fit
    for _ in range(6):
        size = fft.next_fast_len(n)
        slope = fft.ifft(fft.fft(best.model, size) * 2j * np.pi * fft.fftfreq(size))[:, :n]
        slope[:, :8] = slope[:, -8:] = 0
        step, spread = _step(best, _ramp(n) * slope[None])
        # Go on while the step is real, and would take more than 2 % off the leftover.
        if (step[0] / spread[0]) ** 2 < max(32, 0.04 * best.rest.size):
            break
        trial = refit(best.drift + step[0] / n, best.offset)
        if trial.misfit >= best.misfit:
            break
        best = trial
    return best if best.misfit < fit.misfit else fit


def share_one_carrier(fit: Fit) -> bool:
    """Whether the pilots of a fit turn at the same rate, as those of one radio do."""
    basis, n = fit.basis, fit.model.shape[1]
    last = basis.part(len(basis.group) - 1)
    own = fit.taps[:, last] @ basis.columns[last, basis.rows]
    step, spread = _step(fit, _ramp(n) * np.stack([fit.model, own]) * 2j * np.pi)
    return bool(abs(step[1]) < max(5 * spread[1], 0.015))


def _ramp(n: int) -> Reals:
    return np.arange(n) / n - 0.5


def _fit_at(samples: Samples, basis: Basis, offset: float, drift: float) -> Fit:
    back = turn(-offset, basis.rows.stop)[basis.rows]
    both = np.vstack([samples[:, basis.rows] * back, back])
    taps = basis.solve(both)
    model = taps @ basis.columns[:, basis.rows]
    rest = both - model
    left = float(power(rest[-1]).sum())
    weight = left**-0.5 if left > 1e-3 * len(back) else 0.0
    dc = rest[-1] * weight
    level = (rest[:-1] @ dc.conj() * weight)[:, None]
    taps, model, rest = (part[:-1] - level * part[-1] for part in (taps, model, rest))
    freedom = max(1, len(back) - len(basis.values) - 1)
    noise = (power(rest).sum(1) + 1e-15 * power(model).sum(1)) / freedom + TINY
    return Fit(basis, offset, drift, taps, model, rest, noise, dc)


def _step(fit: Fit, slopes: Samples) -> tuple[Reals, Reals]:
    """The step in some parameters, and its standard error, from the model's slopes in them."""
    basis, weight = fit.basis, fit.noise[:, None] ** -0.5
    slopes = slopes * weight
    free = slopes - basis.solve(slopes) @ basis.columns[:, basis.rows]
    free = (free - (free @ fit.dc.conj())[..., None] * fit.dc).reshape(len(slopes), -1)
    # The taps can imitate an offset of a chirp. There is then nothing to learn, and no step.
    whole = power(slopes).sum((1, 2))
    blind = power(free).sum(1) < 0.02 * whole
    information = (free.conj() @ free.T).real + np.diag(1e6 * whole * blind + 1e-9 * whole + TINY)
    inverse = np.linalg.inv(information)
    step = inverse @ (free.conj() @ (fit.rest * weight).ravel()).real
    return step * ~blind, np.sqrt(np.abs(np.diag(inverse)) / 2) + TINY
