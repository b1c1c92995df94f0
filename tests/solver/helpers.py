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


def paper_sinrs(H, beta, combiners, uplink_mw, precoders):
    """Both directions' SINRs, term by term as the paper writes them."""
    cells, _, users = combiners.shape
    beta = np.broadcast_to(beta, cells)
    alpha, power = 1 - beta, uplink_mw.ravel()
    up, down = np.zeros((2, cells, users))
    for i, u in np.ndindex(cells, users):
        k, f = i * users + u, combiners[i, :, u]
        heard = alpha[i] ** 2 * power * abs(f.conj() @ H[i]) ** 2
        distortion = alpha[i] * beta[i] * abs(f) ** 2 @ (abs(H[i]) ** 2 @ power + 1)
        noise = alpha[i] ** 2 * np.linalg.norm(f) ** 2
        up[i, u] = heard[k] / (np.delete(heard, k).sum() + distortion + noise)
        heard = np.ravel(
            [abs(alpha[j] * H[j, :, k].conj() @ precoders[j]) ** 2 for j in range(cells)]
        )
        distortion = sum(
            alpha[j] * beta[j] * abs(H[j, :, k]) ** 2 @ (abs(precoders[j]) ** 2).sum(axis=1)
            for j in range(cells)
        )
        down[i, u] = heard[k] / (np.delete(heard, k).sum() + distortion + 1)
    return up, down


def cone_program(H, target_db, beta, ceiling_mw=None, least_peak=False, users=None):
    """The downlink for CVXPY: the least total power, or the root of the least peak load.

    For unequal cells, H and the ceilings are lists with each station's own, and nothing is padded.
    """
    import cvxpy as cp

    cells, count = len(H), H[0].shape[1]
    users, beta = users or [count // cells] * cells, np.broadcast_to(beta, cells)
    target = np.broadcast_to(10 ** (np.ravel(target_db) / 10), count)
    # V = sqrt(α) W, so that |V|² is radiated power. `level` bounds each antenna's amplitude.
    V = [cp.Variable((len(H[j]), users[j]), complex=True) for j in range(cells)]
    level = cp.Variable(sum(map(len, H)))
    constraints = [cp.hstack([cp.norm(beams, axis=1) for beams in V]) <= level]
    distorted = np.vstack([np.sqrt(beta[j]) * abs(H[j]) for j in range(cells)])
    for k in range(count):
        heard = cp.hstack([np.sqrt(1 - beta[j]) * H[j][:, k].conj() @ V[j] for j in range(cells)])
        distortion = cp.multiply(distorted[:, k], level)
        everything = cp.hstack([cp.real(heard), cp.imag(heard), distortion, np.ones(1)])
        constraints.append(cp.norm(everything) <= np.sqrt(1 + 1 / target[k]) * cp.real(heard[k]))
    if least_peak:
        return cp.Problem(cp.Minimize(cp.max(level / np.sqrt(np.hstack(ceiling_mw)))), constraints)
    if ceiling_mw is not None:
        constraints.append(level <= np.sqrt(np.hstack(ceiling_mw)))
    return cp.Problem(cp.Minimize(cp.sum_squares(level)), constraints)
