"""Random problems, and answers that share no code with the solver."""

import numpy as np

KINDS = ("plain", "spread", "parallel", "crowded", "one cell", "one antenna", "unheard")


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def channel(rng, cells, users, antennas, cross_db=-8.0):
    """Rayleigh links with a few dB of shadowing, weaker between cells."""
    own = np.repeat(np.eye(cells), users, axis=1)
    gain_db = 10 + (1 - own) * cross_db + rng.normal(0, 3, own.shape)
    return gaussian(rng, cells, antennas, cells * users) * 10 ** (gain_db[:, None, :] / 20)


def hard_problem(seed):
    """A channel of the kind that the seed picks, and a β per station."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    cells = 1 if kind == "one cell" else rng.integers(1, 5)
    users = rng.integers(3, 6) if kind == "crowded" else rng.integers(1, 4)
    antennas = {"one antenna": 1, "crowded": 2}.get(kind, rng.integers(2, 13))
    H = channel(rng, cells, users, antennas)
    links = (cells, 1, cells * users)
    if kind == "spread" or rng.random() < 0.2:
        H *= 10 ** (rng.uniform(-50, 50, links) / 20)
    if kind == "parallel":
        H[..., -1] = H[..., 0] + 10 ** rng.uniform(-6, -1) * H[..., -1]
    if kind == "unheard":
        H *= (rng.random(links) < 0.4) | np.repeat(np.eye(cells, dtype=bool), users, 1)[:, None]
    choices = [0, 0, 0.36338, 0.11885, 0.03744, 0.00104, 5.4e-7]
    return H, np.broadcast_to(rng.choice(choices, cells if rng.random() < 0.3 else 1), cells)


def wideband(rng, H, subcarriers, taps=3):
    """Echoes of each link, as strong as the link itself, on a last axis of subcarriers."""
    strength = np.sqrt((abs(H) ** 2).mean(axis=1, keepdims=True))[..., None]
    echoes = strength * gaussian(rng, *H.shape, taps - 1) / np.sqrt(taps - 1)
    delays = np.exp(-2j * np.pi * np.outer(range(taps), range(subcarriers)) / subcarriers)
    return np.concatenate([H[..., None], echoes], axis=-1) @ delays / np.sqrt(2)


def paper_sinrs(H, beta, combiners, uplink_mw, precoders):
    """Both directions' SINRs, term by term as the paper and its wideband sequel write them."""
    if H.ndim == 3:
        band = (array[..., None] for array in (combiners, uplink_mw, precoders))
        return tuple(sinr[..., 0] for sinr in paper_sinrs(H[..., None], beta, *band))
    cells, _, users, subcarriers = combiners.shape
    beta = np.broadcast_to(beta, cells)
    alpha, power = 1 - beta, uplink_mw.reshape(-1, subcarriers)
    adc_input = (abs(H) ** 2 * power).sum(axis=2).mean(axis=-1) + 1
    dac_input = (abs(precoders) ** 2).sum(axis=2).mean(axis=-1)
    up, down = np.zeros((2, cells, users, subcarriers))
    for i, u, s in np.ndindex(cells, users, subcarriers):
        k, f, h, w = i * users + u, combiners[i, :, u, s], H[..., s], precoders[..., s]
        heard = alpha[i] ** 2 * power[:, s] * abs(f.conj() @ h[i]) ** 2
        distortion = alpha[i] * beta[i] * abs(f) ** 2 @ adc_input[i]
        noise = alpha[i] ** 2 * np.linalg.norm(f) ** 2
        up[i, u, s] = heard[k] / (np.delete(heard, k).sum() + distortion + noise)
        heard = np.ravel([abs(alpha[j] * h[j, :, k].conj() @ w[j]) ** 2 for j in range(cells)])
        distortion = sum(
            alpha[j] * beta[j] * abs(h[j, :, k]) ** 2 @ dac_input[j] for j in range(cells)
        )
        down[i, u, s] = heard[k] / (np.delete(heard, k).sum() + distortion + 1)
    return up, down


def cone_program(H, target_db, beta, ceiling_mw=None, least_peak=False, users=None, hard_mw=None):
    """The downlink for CVXPY: the least total power, or the root of the least peak load.

    For unequal cells, H and the ceilings are lists with each station's own, and nothing is padded.
    `hard_mw` are ceilings that hold beside the least peak load. Subcarriers are a last axis.
    """
    import cvxpy as cp

    H = [np.atleast_3d(station) for station in H]
    cells, (count, subcarriers) = len(H), H[0].shape[1:]
    users, beta = users or [count // cells] * cells, np.broadcast_to(beta, cells)
    target = 10 ** (np.reshape(target_db, (min(np.size(target_db), count), -1)) / 10)
    target = np.broadcast_to(target, (count, subcarriers))
    # V = sqrt(α) W, so that |V|² is radiated power. `level` bounds each antenna's amplitude.
    V = [
        [cp.Variable((len(H[j]), users[j]), complex=True) for _ in range(subcarriers)]
        for j in range(cells)
    ]
    level = cp.Variable(sum(map(len, H)))
    amplitude = cp.hstack([cp.norm(cp.hstack(beams), axis=1) for beams in V])
    constraints = [amplitude / np.sqrt(subcarriers) <= level]
    distorted = np.vstack([np.sqrt(beta[j]) * abs(H[j]) for j in range(cells)])
    for k, s in np.ndindex(count, subcarriers):
        heard = cp.hstack(
            [np.sqrt(1 - beta[j]) * H[j][:, k, s].conj() @ V[j][s] for j in range(cells)]
        )
        distortion = cp.multiply(distorted[:, k, s], level)
        everything = cp.hstack([cp.real(heard), cp.imag(heard), distortion, np.ones(1)])
        constraints.append(cp.norm(everything) <= np.sqrt(1 + 1 / target[k, s]) * cp.real(heard[k]))
    if hard_mw is not None:
        constraints.append(level <= np.sqrt(np.hstack(hard_mw)))
    if least_peak:
        return cp.Problem(cp.Minimize(cp.max(level / np.sqrt(np.hstack(ceiling_mw)))), constraints)
    if ceiling_mw is not None:
        constraints.append(level <= np.sqrt(np.hstack(ceiling_mw)))
    return cp.Problem(cp.Minimize(cp.sum_squares(level)), constraints)
