"""Arcidiacono and Miller's (2011) hidden demand in careful NumPy, with nothing from the library.

The parameters are the intercept, `x`, `rivals`, `entry`, the slope on demand and its persistence.
Shocks have a mean of 0. Equilibria come by Newton's steps from the last ones, scores by the forward
and backward recursions, and steps from their outer product.
"""

import numpy as np
from scipy.special import comb

FIRMS, LEVELS, KINDS, DISCOUNT, TINY = 6, 5, 10, 0.9, 1e-30
TRUTH = np.array([0.9 * np.euler_gamma, -0.05, -0.2, -1.5, 0.25, 0.7])
OWN, RIVALS = np.divmod(np.arange(2 * FIRMS), FIRMS)  # a firm's states at one level of demand


def totals(size, incumbents):
    """From the chances of staying and entering, the law of the number of `size` who are active."""
    k = np.arange(size + 1)
    groups = incumbents[:, None], size - incumbents[:, None]
    ways, rest = [comb(n, k) for n in groups], [np.maximum(n - k, 0) for n in groups]
    add = 1.0 * (k[:, None, None] + k[None, :, None] == k).reshape(-1, size + 1)

    def law(*chances):
        stay, enter = (
            w * p[..., None] ** k * (1 - p[..., None]) ** r
            for w, r, p in zip(ways, rest, chances, strict=True)
        )
        return (stay[..., :, None] * enter[..., None, :]).reshape(*stay.shape[:-1], -1) @ add

    return law


OF_RIVALS, OF_ALL = totals(FIRMS - 1, RIVALS), totals(FIRMS, np.arange(FIRMS + 1))


def chances(gains, incumbents):
    """Those of an incumbent and of an entrant, where the market has so many incumbents."""
    acting = 1 / (1 + np.exp(-gains))
    return acting[..., FIRMS + np.clip(incumbents - 1, 0, 5)], acting[
        ..., np.minimum(incumbents, 5)
    ]


def moves(stay):
    return (1 - stay) / 4 + (5 * stay - 1) / 4 * np.eye(LEVELS)


def worth(params, gains):
    """What being active is worth, by kind, level and the number of active rivals."""
    level, x, count = np.arange(LEVELS)[:, None], np.arange(KINDS)[:, None, None], np.arange(FIRMS)
    flow = params[0] + params[1] * x + params[4] * level + params[2] * count
    return flow + DISCOUNT * moves(params[5]) @ np.log(1 + np.exp(gains[..., FIRMS:]))


def reply(params, gains):
    law = OF_RIVALS(*chances(gains, OWN + RIVALS))
    return (law @ worth(params, gains)[..., None])[..., 0] + params[3] * (1 - OWN)


def system(params, gains):
    """The identity less the Jacobian of `reply`, by kind."""
    stay, enter = chances(gains, OWN + RIVALS)
    value, states = worth(params, gains)[..., None], np.arange(2 * FIRMS)
    jacobian = np.zeros((KINDS, LEVELS, 2 * FIRMS, LEVELS, 2 * FIRMS))
    ahead = (
        DISCOUNT * moves(params[5])[None, :, None, :, None] * OF_RIVALS(stay, enter)[:, :, :, None]
    )
    jacobian[..., FIRMS:] = ahead / (1 + np.exp(-gains[:, None, None, :, FIRMS:]))
    moved = OF_RIVALS(stay + 1j * TINY, enter), OF_RIVALS(stay, enter + 1j * TINY)
    places = FIRMS + np.clip(OWN + RIVALS - 1, 0, 5), np.minimum(OWN + RIVALS, 5)
    level = np.arange(LEVELS)[:, None]
    for law, p, place in zip(moved, (stay, enter), places, strict=True):
        jacobian[:, level, states, level, place] += (law.imag @ value)[..., 0] / TINY * p * (1 - p)
    return np.eye(60) - jacobian.reshape(KINDS, 60, 60)


def solved(params, gains):
    """The equilibrium near these gains, and its slopes in the parameters."""
    for _ in range(50):
        matrix = system(params, gains)
        step = np.linalg.solve(matrix, (reply(params, gains) - gains).reshape(KINDS, 60, 1))
        gains = gains + step.reshape(gains.shape)
        if np.abs(step).max() < 1e-7:
            break
    pushes = np.stack(
        [reply(params + 1j * TINY * unit, gains).imag / TINY for unit in np.eye(6)], -1
    )
    slopes = np.linalg.solve(matrix, pushes.reshape(KINDS, 60, 6))
    return gains, np.moveaxis(slopes, -1, 0).reshape(6, *gains.shape)


def sample(seed, markets=3000):
    """Each market's x, and each firm's last and present action in the last ten of 20 periods."""
    acting = 1 / (1 + np.exp(-solved(TRUTH, np.zeros((KINDS, LEVELS, 2 * FIRMS)))[0]))
    rng = np.random.default_rng(seed)
    x, level = rng.integers(10, size=markets), rng.integers(5, size=markets)
    path = [np.zeros((markets, FIRMS), int)]
    for _ in range(20):
        state = FIRMS * path[-1] + path[-1].sum(1, keepdims=True) - path[-1]
        path.append(1 * (rng.random((markets, FIRMS)) < acting[x[:, None], level[:, None], state]))
        level = (level + (rng.random(markets) >= 0.7) * rng.integers(1, 5, size=markets)) % 5
    return x, np.array(path[10:20]), np.array(path[11:])


class Likelihood:
    def __init__(self, x, last, now):
        rows = np.broadcast_arrays(x, last.sum(2), (last * now).sum(2), ((1 - last) * now).sum(2))
        keys, cells = np.unique(np.ravel_multi_index(rows, (10, 7, 7, 7)), return_inverse=True)
        self.distinct, self.cells = (
            np.unravel_index(keys, (10, 7, 7, 7)),
            cells.reshape(rows[0].shape),
        )
        self.first = x, last[0].sum(1)
        self.at, self.gains, self.slopes = None, np.zeros((KINDS, LEVELS, 2 * FIRMS)), None

    def tables(self, params):
        """The log probabilities of cells and first states, by level. Complex steps give slopes."""
        guess = self.gains + (
            0 if self.at is None else np.tensordot(params - self.at, self.slopes, 1)
        )
        self.at, (self.gains, self.slopes) = params, solved(params, guess)
        stay, enter = chances(self.gains + 1j * TINY * self.slopes, np.arange(FIRMS + 1))
        x, n, stayed, entered = self.distinct
        counts = stayed, n - stayed, entered, FIRMS - n - entered
        each = (np.log(p).transpose(1, 3, 0, 2)[x, n] for p in (stay, 1 - stay, enter, 1 - enter))
        logs = sum(count[:, None, None] * log for count, log in zip(counts, each, strict=True))
        levels = np.array([moves(params[5] + 1j * TINY * (k == 5)) for k in range(6)])
        chain = OF_ALL(stay, enter)[..., None, :] * levels[:, None, :, None, :, None]
        chain = chain.reshape(6, KINDS, 35, 35).swapaxes(2, 3)
        inverse = np.linalg.inv(np.eye(35) - chain[0].real + 1)
        law = inverse.sum(2, keepdims=True)
        law = (law + 1j * inverse @ (chain.imag @ law)).reshape(6, KINDS, LEVELS, FIRMS + 1)
        return logs, np.log(law / law.sum(2, keepdims=True)).transpose(1, 3, 0, 2)

    def __call__(self, params):
        """The log-likelihood, and each market's score."""
        (logs, first), matrix = self.tables(params), moves(params[5])
        seen, law = np.exp(logs[:, 0].real)[self.cells], np.exp(first[:, :, 0].real)[self.first]
        filtered, sums = np.empty_like(seen), np.empty(seen.shape[:2])
        for t in range(len(seen)):
            sums[t] = (joint := law * seen[t]) @ np.ones(LEVELS)
            filtered[t] = joint / sums[t, :, None]
            law = filtered[t] @ matrix
        later, scores, slopes = np.ones_like(law), np.zeros((len(law), 6)), logs.imag / TINY
        for t in reversed(range(len(seen))):
            scores += np.einsum(
                "nps,ns->np", slopes[self.cells[t]], posterior := filtered[t] * later
            )
            if t:
                weights = seen[t] * later / sums[t, :, None]
                scores[:, 5] += np.einsum(
                    "ns,ns->n", filtered[t - 1] @ (1.25 * np.eye(5) - 0.25), weights
                )
                later = weights @ matrix
        scores += np.einsum("nps,ns->np", (first.imag / TINY)[self.first], posterior)
        return np.log(sums).sum(), scores


def fit(data, start=TRUTH):
    """The estimate, its sandwich errors with the observed Hessian, and the log-likelihood."""
    likelihood, params = Likelihood(*data), np.array(start)
    value, scores = likelihood(params)
    for _ in range(200):
        step = np.linalg.solve(scores.T @ scores, scores.sum(0))
        if step @ scores.sum(0) < 1e-10:
            break
        step /= max(1.0, 2 * np.abs(step).max(), 2 * step[5] / (1 - params[5]))
        for _ in range(30):
            if (trial := likelihood(params + step))[0] > value - 1e-8:
                break
            step /= 2
        params, (value, scores) = params + step, trial
    moved = np.array([likelihood(params + 1e-6 * unit)[1].sum(0) for unit in np.eye(6)])
    inverse = np.linalg.inv((moved - scores.sum(0)) / 1e-6)
    return params, np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse.T)), value
