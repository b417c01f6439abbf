"""Network and peer effects as payoffs of your own (Bajari, Hong and Ryan, equations 8 and 9).

Run it with the argument `network` to estimate the first in place of the second.
"""

import sys

import jax
import numpy as np

import diffgames as dg


class Peers(dg.AbstractPayoff):
    """A student gains from each friend who takes the class, by that friend's test score."""

    intercept: float = 0.0
    slope: float = 0.0
    peers: float = 0.0

    def exposure(self, market, actions):
        scores = actions * market["size"]
        return scores.sum() - scores

    def realised(self, market, actions):
        own = self.intercept + self.slope * market["x"]
        return actions * (own + self.peers * self.exposure(market, actions))


class Network(Peers):
    """A bank gains from each other adopter, by the product of their numbers of customers."""

    def exposure(self, market, actions):
        return market["size"] * super().exposure(market, actions)


kind = Network if sys.argv[1:] == ["network"] else Peers
random, shape = np.random.default_rng(0), (500, 2)
covariates = np.stack([random.normal(size=shape), random.uniform(0, 2, shape)], axis=-1)
blank = dg.Markets.from_arrays(np.zeros(shape), covariates, terms=["x", "size"], n_actions=2)

truth = dg.CompleteInformationGame(kind(intercept=-0.5, slope=1.0, peers=0.8))
markets = truth.simulate(blank, jax.random.key(0))

estimator = dg.SimulatedMoments(dg.CompleteInformationGame(kind()), draws=64)
print(estimator.fit(markets, jax.random.key(1)))
print("\nThe truth:", truth.params)
