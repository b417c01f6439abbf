"""A small fit by every game and estimator, from a design whose truth is known."""

import dataclasses
from collections.abc import Callable

import diffgames as dg
from tests.contract import test_auctions

D = dg.designs
WARM = {"x": 0.0, "rivals": 0.0}  # a start spares the compilation of a private-information fit


@dataclasses.dataclass
class Example:
    """A design, and a `function(blank game)` for an estimator other than the design's own."""

    design: Callable
    estimator: Callable | None = None
    n_markets: int = 400

    def build(self):
        """The estimator, the markets and the truth."""
        design = self.design()
        own = design.estimator
        estimator = own if self.estimator is None else self.estimator(own.game)
        return estimator, design.draw(0, self.n_markets), design.params


def sampled(game):
    return dg.QuasiBayes(dg.MaximumLikelihood(game), chains=2, draws=300, warmup=50)


def network(game):
    like = D.two_player_entry().draw(0, 400)
    return dg.CrossFitted(dg.BayesianGame(dg.NeuralPayoff(like, ["rivals"], widths=[4])), folds=3)


def simulated(kind):
    return Example(lambda: D.complete_entry(rivals=-2.0), lambda g: kind(g, 64, start=WARM), 300)


def dynamic(kind):
    return Example(lambda: D.dynamic_entry(firms=2), kind)


class Auctions:
    """Entry after a first stage of bids, which follows no game and so has no truth."""

    def build(self):
        markets = test_auctions.draw(0)
        return test_auctions.build(markets), markets, {}


EVERY = {
    "likelihood": Example(D.two_player_entry),
    "NPL": Example(D.two_player_entry, dg.PseudoLikelihood),
    "quasi-Bayes": Example(D.two_player_entry, sampled),
    "cross-fitted": Example(D.two_player_entry, network),
    "simulated moments": simulated(dg.SimulatedMoments),
    "simulated likelihood": simulated(dg.SimulatedLikelihood),
    "sequential sieve": Example(
        D.sequential_1, lambda g: dg.SieveMinimumDistance(g, starts=2), 1000
    ),
    "incumbent GMM": Example(D.incumbent_entry, dg.GMM, 2000),
    "like firms": Example(D.like_firms),
    "dynamic EPL": dynamic(dg.EfficientPseudoLikelihood),
    "hidden types": Example(D.random_coefficient, n_markets=100),
    "pairwise": Example(D.pairwise_1b),
    "excluded": Example(D.excluded_biweight),
    "auctions": Auctions(),
}
