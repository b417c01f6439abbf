"""Maximum likelihood for a binary entry game without JAX: a plain script, and a careful one."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special


class Problem(NamedTuple):
    """Actions [markets, players], and the design [markets, players, slopes] of all but `rivals`."""

    actions: np.ndarray
    design: np.ndarray
    normal: bool

    @classmethod
    def of(cls, markets, names, normal):
        """The arrays for these parameter names, of which the last is a shared `rivals`."""
        covariates = np.asarray(markets.covariates)
        design = np.zeros((*covariates.shape[:2], len(names) - 1))
        for k, name in enumerate(names[:-1]):
            player, term = ("", name) if name in markets.terms else name.split(".", 1)
            who = [markets.players.index(player)] if player else slice(None)
            design[:, who, k] = covariates[:, who, markets.terms.index(term)]
        return cls(np.asarray(markets.actions), design, normal)

    def cdf(self, index):
        return special.ndtr(index) if self.normal else special.expit(index)

    def index(self, params):
        n, players, slopes = self.design.shape
        return (self.design.reshape(-1, slopes) @ params[:-1]).reshape(n, players)

    def log_likelihood(self, probabilities):
        chosen = np.where(self.actions == 1, probabilities, 1 - probabilities)
        return np.log(np.maximum(chosen, 1e-300)).sum()


def plain_fit(problem):
    """BFGS from zeros with numerical gradients, over best replies iterated to 1e-12 from even odds.

    It computes no standard errors.
    """

    def minus_log_likelihood(params):
        index, beliefs = problem.index(params), np.full(problem.actions.shape, 0.5)
        for _ in range(1000):
            replies = problem.cdf(index + params[-1] * (beliefs.sum(1, keepdims=True) - beliefs))
            settled, beliefs = np.abs(replies - beliefs).max() < 1e-12, replies
            if settled:
                break
        return -problem.log_likelihood(beliefs)

    start = np.zeros(problem.design.shape[2] + 1)
    return optimize.minimize(minus_log_likelihood, start, method="BFGS").x


def careful_fit(problem):
    """Fisher scoring with analytic gradients, over warm-started Newton equilibria.

    It stops at the library's tolerance, and returns errors from the expected information.
    """

    def rivals_of(beliefs):
        return beliefs.sum(1, keepdims=True) - beliefs

    def through_rivals(slopes, change):
        # Solves (I - J) x = change, where J is diagonal plus rank one.
        scaled, pull = change / (1 + slopes), slopes / (1 + slopes)
        return scaled + pull * scaled.sum(1, keepdims=True) / (1 - pull.sum(1, keepdims=True))

    def solve(params, beliefs):
        index = problem.index(params)
        for _ in range(100):
            gain = index + params[-1] * rivals_of(beliefs)
            replies = problem.cdf(gain)
            density = (
                np.exp(-(gain**2) / 2) / np.sqrt(2 * np.pi)
                if problem.normal
                else replies * (1 - replies)
            )
            if np.abs(replies - beliefs).max() < 1e-12:
                break
            beliefs = np.clip(
                beliefs + through_rivals(params[-1] * density, replies - beliefs), 0, 1
            )
        return replies, density, problem.log_likelihood(replies)

    params = np.zeros(problem.design.shape[2] + 1)
    beliefs, density, value = solve(params, np.full(problem.actions.shape, 0.5))
    for _ in range(200):
        regressors = np.concatenate([problem.design, rivals_of(beliefs)[..., None]], axis=2)
        direct = density[..., None] * regressors
        jacobian = through_rivals(params[-1] * density[..., None], direct).reshape(-1, len(params))
        weights = 1 / np.maximum(beliefs * (1 - beliefs), 1e-300).ravel()
        score = jacobian.T @ (weights * (problem.actions - beliefs).ravel())
        information = jacobian.T @ (weights[:, None] * jacobian)
        step = np.linalg.lstsq(information, score, rcond=1e-12)[0]
        if score @ step < 1e-14:
            break
        while (trial := solve(params + step, beliefs))[2] < value - 1e-9:
            step = step / 2
        params, (beliefs, density, value) = params + step, trial
    return params, np.sqrt(np.diag(np.linalg.inv(information)))
