"""The MMSE beams for given uplink powers: K⁻¹h, with K the covariance at the user's station."""

import numpy as np
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zposv

from testbed.model.arrays import Complex, Real
from testbed.solver.model import Network, beyond_precision, squared, unit_norm

# Above this ratio of received power to noise and distortion, K loses weak users to rounding.
_DYNAMIC_RANGE = 1e9


def best_beams(network: Network, power_mw: Real, noise: Real | float = 1.0) -> Complex:
    """Return the unit-norm beams K⁻¹h, where K = diag(noise) + α H Λ Hᴴ + β diag(H Λ Hᴴ).

    The powers Λ are (…, all users). `noise` is (cells, antennas) or one number, which may be 0.
    """
    return mmse_beams(
        network, power_mw[..., None, :], noise + network.distortion @ power_mw.ravel()
    )


def mmse_beams(network: Network, power_mw: Real, diagonal: Real) -> Complex:
    """Return the beams for K = diag(diagonal) + α H Λ Hᴴ, where Λ is (…, 1 or cells, all users)."""
    H, (antennas, count) = network.effective, network.H.shape[1:3]
    if np.count_nonzero(diagonal) < diagonal.size:
        # Only an antenna that hears nothing at all has no noise, and there any value will do.
        diagonal = np.where(diagonal > 0, diagonal, 1)
    whiten = np.sqrt(np.reciprocal(diagonal))[..., None]
    # Distortion holds the dynamic range to antennas / β, so only fine converters can exceed it.
    fine_converters = min(network.beta.tolist()) * _DYNAMIC_RANGE < antennas
    if fine_converters or antennas <= count:
        scaled = H * (whiten * np.sqrt(power_mw)[..., None, :])
        if fine_converters and np.vdot(scaled, scaled).real > _DYNAMIC_RANGE:
            # Rounding in the padding would swamp a beam that strong interferers make small.
            whiten = whiten * network.topology.antenna_mask[..., None]
            return unit_norm(whiten * _by_svd(scaled, whiten * network.own, network.selector))
        if antennas <= count:
            whitened_beams = _solve_gram(scaled.conj().mT, 1.0, whiten * network.own)
            return unit_norm(whiten * whitened_beams)
    # Woodbury: K is diagonal plus rank `count`, so a count × count system is enough.
    ridge = 1 / (power_mw + 1e-200)
    if network.band:
        # Arrays as large as a band's H cost more to allocate than to fill, so this makes only one.
        weight, weighted = whiten**2, H.conj()
        weighted.view(np.float64)[...] *= weight.repeat(2 * count, -1)
        beams = H @ _solve_batch(weighted.mT @ H, ridge, network.selector)
        beams *= weight
        return unit_norm(beams)
    whitened = (H.view(np.float64) * whiten).view(np.complex128)
    return unit_norm(whiten * (whitened @ _solve_gram(whitened, ridge, network.selector)))


def _solve_gram(factor: Complex, ridge: Real | float, right: Complex) -> Complex:
    """Return (Aᴴ A + diag(ridge))⁻¹ right for each station's `factor` A.

    In narrowband this uses Cholesky's factorisation, whose accuracy does not depend on scaling.
    """
    if factor.ndim > 3:
        return _solve_batch(factor.conj().mT @ factor, ridge, right)
    cells, _, size = factor.shape
    gram = np.zeros((cells, size, size), np.complex128)
    gram.reshape(cells, -1)[:, :: size + 1] = ridge
    answer = np.empty(right.shape, np.complex128)
    for cell in range(cells):
        # Transposes are in Fortran's order, and need no copy.
        system = zherk(1.0, factor[cell].T, 1.0, gram[cell].T).T
        _, answer[cell], failed = zposv(system, right[cell], 1)
        if failed:
            raise beyond_precision()
    return answer


def _solve_batch(gram: Complex, ridge: Real | float, right: Complex) -> Complex:
    """Return (gram + diag(ridge))⁻¹ right for a whole band in one call, overwriting `gram`."""
    diagonal = np.einsum("...kk->...k", gram)
    diagonal += ridge
    scale = diagonal.real[..., None] ** -0.5  # NumPy's solver pivots, so it needs a unit diagonal
    gram *= scale * scale.mT
    try:
        return np.asarray(scale * np.linalg.solve(gram, scale * right))
    except np.linalg.LinAlgError:
        raise beyond_precision() from None


def _by_svd(scaled: Complex, own: Complex, selector: Complex) -> Complex:
    """Return the directions of (I + A Aᴴ)⁻¹ own, where A is `scaled`, without forming A Aᴴ."""
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    values = values[..., None]
    # Projecting a strong user leaves rounding in the unused directions, which swamps its beam,
    # while a weak user is lost in A itself. So each user takes the form that is exact for it.
    strong = squared(scaled @ selector).sum(axis=-2, keepdims=True) > 1
    along = np.where(strong, values * (right @ selector), left.conj().mT @ own)
    return np.asarray(left @ (along / (1 + values**2)))
