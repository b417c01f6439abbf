"""Your own payoff, shock law and design, and a study of the estimator and of a test on them."""

import jax
import jax.numpy as jnp

import diffgames as dg


class Cournot(dg.AbstractPayoff):
    """Entrants split the market's profit, which falls with their number, and pay a fixed cost."""

    margin: float = 1.0
    decay: float = 1.0
    cost: float = 1.0

    def realised(self, market, actions):
        entrants = jnp.maximum(actions.sum(), 1)
        profit = self.margin * market["size"] / entrants**self.decay
        return actions * (profit - self.cost * market["distance"])


class Laplace(dg.AbstractShock):
    def cdf(self, cost):
        tail = jnp.exp(jnp.where(cost < 0, cost, -cost)) / 2
        return jnp.where(cost < 0, tail, 1 - tail)


def sampler(key, n):
    draws = jax.random.uniform(key, (n, 4), maxval=2.0)
    size, distance = jnp.broadcast_arrays(draws[:, :1], draws[:, 1:])
    covariates = jnp.stack([size, distance], axis=-1)
    return dg.Markets.from_arrays(jnp.zeros((n, 3)), covariates, terms=["size", "distance"])


design = dg.designs.Design(sampler, dg.BayesianGame(Cournot(2.0, 0.7, 1.5), Laplace()))
estimator = dg.MaximumLikelihood(dg.BayesianGame(Cournot(), Laplace()))
study = dg.monte_carlo(
    design,
    estimator,
    n_markets=500,
    replications=20,
    key=jax.random.key(0),
    test={"decay = 0.7": lambda fit: dg.wald(fit, {"decay": 0.7})},
)
print(study)
