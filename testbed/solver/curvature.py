"""How the antennas' powers answer to their prices: the Hessian that `antennas` steps with."""

import numpy as np

from testbed.solver.model import Network, Real, squared
from testbed.solver.newton import Optimum


def price_curvature(
    network: Network, target: Real, price: Real, uplink: Optimum, downlink_mw: Real
) -> Real:
    """−∇²φ(q), over all antennas of all stations.

    A change dq moves the uplink powers by dλ = J dq, and station i's covariance by dK. With
    v_k = sqrt(p_k) f_k and Π_k the part of K⁻¹ that leaves h_k alone,
    −d²φ = 2 Σ_k (dK v_k)ᴴ Π_k (dK v_k), where dK v_k = diag(v_k) dq + E_k dλ.
    """
    H, beams, power_mw = network.passed, uplink.beams, uplink.power_mw
    cells, antennas, count = H.shape
    users = count // cells

    # K⁻¹ = Rᴴ R. Working with R keeps the result positive however strong the interference is.
    whiten = 1 / np.sqrt(price + network.distortion @ power_mw)
    left, values, _ = np.linalg.svd(whiten[..., None] * H * np.sqrt(power_mw))
    damping = np.ones((cells, antennas))
    damping[:, : values.shape[1]] = 1 / np.sqrt(1 + values**2)
    root = damping[..., None] * left.conj().mT * whiten[:, None, :]

    own = (root @ network.own).mT  # (cells, users, antennas)
    own /= np.linalg.norm(own, axis=2, keepdims=True)
    v = beams.mT * np.sqrt(downlink_mw).reshape(cells, users, 1)
    heard = (v @ H.conj()) * (1 - network.selector.mT)
    by_power = (root @ H)[:, None] * heard[:, :, None, :]
    by_power += root[:, None] @ (v[..., None] * network.distortion[:, None])
    by_power -= own[..., None] * (own.conj()[:, :, None, :] @ by_power)
    along = (own.conj() @ root) * v

    direct = ((root.conj().mT @ root) * (v.conj().mT @ v) - along.conj().mT @ along).real
    mixed = (v.conj()[..., None] * (root.conj().mT[:, None] @ by_power)).real.sum(axis=1)
    flat = by_power.reshape(-1, count)
    among_users = (flat.conj().T @ flat).real

    collected = np.zeros((cells, users, cells, antennas))
    collected[np.arange(cells), :, np.arange(cells)] = squared(beams).mT
    # Rows and columns are scaled by the powers, which may span many decades.
    need = power_mw * uplink.coupling.signal / target
    balance = np.eye(count) - uplink.coupling.leakage * power_mw / need[:, None]
    response = power_mw[:, None] * np.linalg.solve(
        balance, collected.reshape(count, -1) / need[:, None]
    )

    half = (2 * mixed.reshape(-1, count) + response.T @ among_users) @ response
    curvature = half + half.T
    blocks = curvature.reshape(cells, antennas, cells, antennas)
    blocks[np.arange(cells), :, np.arange(cells)] += 2 * direct
    return np.asarray(curvature)
