"""The villages' likelihood in careful SciPy, with nothing from the library.

Terms and links are sparse. Equilibria start from the last one, the gradient takes one adjoint
solve, and BFGS starts from the information of a plain logit. The Hessian and the households' scores
come together from differences, one parameter at a time.
"""

import numpy as np
from scipy import optimize, sparse
from scipy.special import expit


def settled(step, start):
    for _ in range(10_000):
        start, last = step(start), start
        if np.abs(start - last).max() < 1e-12:
            break
    return start


class Likelihood:
    def __init__(self, actions, terms, source, target):
        n = len(actions)
        shares = 1 / np.bincount(source, minlength=n)[source]
        self.peers = sparse.csr_array((shares, (source, target)), (n, n))
        self.back, self.terms = self.peers.T.tocsr(), sparse.csr_array(terms)
        self.actions, self.acting, self.adjoint = actions, np.zeros(n), np.zeros(n)

    def __call__(self, params):
        """Minus the log-likelihood, its gradient, and each household's log-likelihood."""
        alone, effect = self.terms @ params[:-1], params[-1]
        self.acting = settled(lambda p: expit(alone + effect * (self.peers @ p)), self.acting)
        share, residuals = self.peers @ self.acting, self.actions - self.acting
        slope = effect * self.acting * (1 - self.acting)
        self.adjoint = settled(lambda x: residuals + slope * (self.back @ x), self.adjoint)
        each = -np.logaddexp(0, (1 - 2 * self.actions) * (alone + effect * share))
        return -each.sum(), -np.append(self.adjoint @ self.terms, self.adjoint @ share), each


def fit(actions, terms, source, target):
    """The estimate, its sandwich errors over households, and the log-likelihood."""
    likelihood, mean = Likelihood(actions, terms, source, target), actions.mean()
    start = np.linalg.lstsq(terms.T @ terms, terms.sum(0) * np.log(mean / (1 - mean)))[0]
    design = np.column_stack([terms, likelihood.peers @ actions])
    root = np.linalg.cholesky(np.linalg.inv(mean * (1 - mean) * design.T @ design))

    def whitened(step):
        value, gradient, _ = likelihood(np.append(start, 0.0) + root @ step)
        return value, gradient @ root

    found = optimize.minimize(whitened, np.zeros(len(root)), jac=True, options={"gtol": 1e-5})
    params = np.append(start, 0.0) + root @ found.x
    value, *level = likelihood(params)
    moved = zip(
        *(likelihood(params + 1e-6 * unit)[1:] for unit in np.eye(len(params))), strict=True
    )
    hessian, scores = ((np.array(x) - at) / 1e-6 for x, at in zip(moved, level, strict=True))
    return params, np.linalg.norm(np.linalg.solve(hessian, scores), axis=1), -value
