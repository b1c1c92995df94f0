"""The best beams for given uplink powers: f_k ∝ K⁻¹ h_k, with K = D + α H Λ Hᴴ and D diagonal."""

import numpy as np

from testbed.solver.model import Complex, Network, Real, unit_norm

# Above this ratio of received power to D, forming K would lose the weak users to rounding.
_DYNAMIC_RANGE = 1e9
# The distortion of double precision itself. It keeps noise-free beams defined when β is 0.
ROUNDING_BETA = 1e-24


def best_beams(network: Network, power_mw: Real, noise: Real | float = 1.0) -> Complex:
    """Unit-norm beams of the largest SINR. `noise` is one power or (cells, antennas), and may be 0."""
    received = network.gain @ power_mw
    return mmse_beams(
        network,
        network.alpha[:, None] * power_mw,
        noise + network.beta[:, None] * received,
        received,
    )


def mmse_beams(network: Network, weight: Real, diagonal: Real, received: Real) -> Complex:
    """The beams for K_i = diag(diagonal_i) + H_i diag(weight_i) H_iᴴ."""
    H, (cells, antennas, count) = network.H, network.H.shape
    # D is zero only on an antenna that hears nothing at all, where any value will do.
    inverse = 1 / np.where(diagonal > 0, diagonal, 1)
    root = np.sqrt(weight)
    if np.vdot(received, inverse) > _DYNAMIC_RANGE:
        whiten = np.sqrt(inverse)[..., None]
        left, values, _ = np.linalg.svd(whiten * H * root[:, None, :], full_matrices=False)
        along = left.conj().mT @ (whiten * network.own) / (1 + values[..., None] ** 2)
        return unit_norm(whiten * (left @ along))
    if antennas <= count:
        covariance = (H * weight[:, None, :]) @ network.adjoint
        covariance.reshape(cells, -1)[:, :: antennas + 1] += 1 / inverse
        return unit_norm(np.asarray(np.linalg.solve(covariance, network.own), np.complex128))
    # Woodbury: K is diagonal plus rank `count`, so a count × count system is enough.
    whitened = (H.view(np.float64) * inverse[..., None]).view(np.complex128)
    gram = network.adjoint @ whitened
    gram *= root[:, :, None] * root[:, None, :]
    gram.reshape(cells, -1)[:, :: count + 1] += 1
    return unit_norm(whitened @ (root[..., None] * np.linalg.solve(gram, network.selector)))
