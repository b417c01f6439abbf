"""The dynamic entry design's estimators as a careful researcher writes them, in NumPy and SciPy.

They work on counts by state, solve all players' values with one factorisation, take derivatives by
hand, and stop at the library's tolerance. They give no standard errors.
"""

import itertools

import numpy as np
from scipy import linalg, optimize, special

DISCOUNT, TOLERANCE = 0.95, 1e-9


class Model:
    """A state is a size and last period's profile; parameters are in the library's order."""

    def __init__(self, firms, moves):
        self.firms, self.profiles = firms, np.array(list(itertools.product([0, 1], repeat=firms)))
        acts, n_sizes = self.profiles, len(moves)
        self.size = np.repeat(np.arange(1.0, n_sizes + 1), len(acts))
        self.last, self.moves = np.tile(acts, (n_sizes, 1)), np.repeat(moves, len(acts), axis=0)
        self.rivals = acts * np.log1p(acts.sum(1, keepdims=True) - acts)
        own = np.broadcast_to(np.eye(firms), (len(self.size), firms, firms))
        size = np.broadcast_to(self.size[:, None], self.last.shape)
        # What multiplies each parameter in the payoff of a firm that acts, but for the rivals.
        self.terms = np.dstack([own, size, 0 * size, 1 - self.last])

    def counts(self, markets):
        """How often each state is seen, and how often each firm acts in it."""
        last = np.asarray(markets.previous) @ 2 ** np.arange(self.firms)[::-1]
        state = (np.asarray(markets.covariates)[:, 0, 1].astype(int) - 1) * 2**self.firms + last
        acted = [np.bincount(state, own, len(self.size)) for own in np.asarray(markets.actions).T]
        return np.bincount(state, minlength=len(self.size))[:, None], np.transpose(acted)

    def play(self, acting):
        """The profiles' law, its slopes in each firm's probability, and the values' system."""
        signed = np.where(self.profiles, acting[:, None], acting[:, None] - 1)
        joint = np.abs(signed.prod(2))
        moves = (self.moves[:, :, None] * joint[:, None]).reshape(len(joint), -1)
        factors = linalg.lu_factor(np.eye(len(joint)) - DISCOUNT * moves, check_finite=False)
        return joint, joint[:, :, None] / signed, signed, factors

    def ahead(self, values):
        """Tomorrow's discounted values, by today's size and profile."""
        by_size = values.reshape(self.moves.shape[1], -1)
        ahead = DISCOUNT * self.moves[:: 2**self.firms] @ by_size
        return ahead.reshape(-1, 2**self.firms, *values.shape[1:])

    def gains(self, acting, played=None):
        """The best replies' gains as a coefficient on each parameter and then a constant."""
        joint, slopes, _, factors = played or self.play(acting)
        flows = np.dstack([acting[:, :, None] * self.terms, special.entr(acting)])
        flows[:, :, -1] += special.entr(1 - acting)
        flows[:, :, -3] = joint @ self.rivals
        values = linalg.lu_solve(factors, flows.reshape(len(joint), -1), check_finite=False)
        ahead = self.ahead(values.reshape(flows.shape))
        ahead[..., -3] += self.rivals
        by_size = slopes.reshape(len(ahead), -1, *slopes.shape[1:]).transpose(0, 3, 1, 2)
        found = (by_size @ ahead.transpose(0, 2, 1, 3)).transpose(0, 2, 1, 3).reshape(flows.shape)
        found[:, :, :-1] += self.terms
        return found, values.reshape(flows.shape)

    def reply(self, params, acting):
        """The best replies at given parameters, which need one right side for each firm."""
        joint, slopes, _, factors = self.play(acting)
        own, rivals = self.terms @ params, params[-2] * self.rivals
        flows = acting * own + joint @ rivals + special.entr(acting) + special.entr(1 - acting)
        totals = rivals + self.ahead(linalg.lu_solve(factors, flows, check_finite=False))
        return special.expit(own + np.sum(slopes * np.repeat(totals, 2**self.firms, 0), axis=1))

    def jacobian(self, params, gains, played, values):
        """Of the best replies' gains, in the gains."""
        (_, slopes, signed, factors), acting, each = (
            played,
            special.expit(gains),
            np.eye(self.firms),
        )
        ahead = params[-2] * self.rivals + self.ahead(values @ np.append(params, 1.0))
        totals = np.repeat(ahead, 2**self.firms, 0) + self.profiles * (self.terms @ params)[:, None]
        direct = (1 - each) * ((slopes * totals).transpose(0, 2, 1) @ (1 / signed))
        push = totals.transpose(0, 2, 1) @ slopes - each * gains[:, :, None]
        moved = DISCOUNT * self.moves[:, None, :, None] * slopes.transpose(0, 2, 1)[:, :, None]
        reach = linalg.lu_solve(factors, moved.reshape(gains.size, -1).T, trans=1).T
        found = reach.reshape(*gains.shape, -1, 1) * push.transpose(1, 0, 2)
        states = np.arange(len(gains))
        found[states, :, states] += direct
        return (found * acting * (1 - acting)).reshape(gains.size, -1)


def logit(terms, offset, seen, acted, start):
    """Newton's steps on counts."""
    params = start
    for _ in range(100):
        chance = special.expit(terms @ params + offset)
        information = terms.T @ ((seen * chance * (1 - chance))[:, None] * terms)
        step = np.linalg.solve(information, terms.T @ (acted - seen * chance))
        params = params + step
        if step @ information @ step < 1e-14:
            break
    return params


def first_beliefs(model, seen, acted):
    """Each firm's logit on the state."""
    terms = np.column_stack([np.ones(len(seen)), model.size, model.last])
    fitted = [logit(terms, 0.0, seen[:, 0], own, np.zeros(terms.shape[1])) for own in acted.T]
    return special.expit(terms @ np.transpose(fitted))


def best_on(line, seen, acted, start):
    """The best parameters where the gains are linear in them, and those gains."""
    flat, each = line.reshape(acted.size, -1), np.broadcast_to(seen, acted.shape).ravel()
    params = logit(flat[:, :-1], flat[:, -1], each, acted.ravel(), start)
    return params, line @ np.append(params, 1.0)


def _rounds(model, markets, step):
    seen, acted = model.counts(markets)
    line = model.gains(first_beliefs(model, seen, acted))[0]
    params, gains = best_on(line, seen, acted, np.zeros(model.firms + 3))
    for _ in range(500):
        last, (params, gains) = gains, best_on(step(params, gains), seen, acted, params)
        if np.all(np.abs(gains - last) <= TOLERANCE * (1 + np.abs(gains))):
            break
    return params


def npl(model, markets):
    """Aguirregabiria and Mira's rounds."""
    return _rounds(model, markets, lambda _, gains: model.gains(special.expit(gains))[0])


def epl(model, markets):
    """Dearing and Blevins's rounds."""

    def newton(params, gains):
        played = model.play(acting := special.expit(gains))
        line, values = model.gains(acting, played)
        line[:, :, -1] -= gains
        system = np.eye(gains.size) - model.jacobian(params, gains, played, values)
        line = np.linalg.solve(system, line.reshape(gains.size, -1)).reshape(line.shape)
        line[:, :, -1] += gains
        return line

    return _rounds(model, markets, newton)


def nested_fixed_point(model, markets):
    """SciPy's BFGS from the two-step estimate. Each equilibrium starts from the last."""
    seen, acted = model.counts(markets)
    acting = first_beliefs(model, seen, acted)
    start, _ = best_on(model.gains(acting)[0], seen, acted, np.zeros(model.firms + 3))

    def objective(params):
        nonlocal acting
        for _ in range(1000):
            last, acting = acting, model.reply(params, acting)
            if np.abs(acting - last).max() < 1e-12:  # differences of 1e-8 need all of that
                break
        return -np.sum(acted * np.log(acting) + (seen - acted) * np.log1p(-acting)) / seen.sum()

    return optimize.minimize(objective, start, method="BFGS", options={"gtol": 1e-6}).x
