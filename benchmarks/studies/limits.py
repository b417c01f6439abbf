"""Coverage where a parameter is at or near its limit: a bound, a market effect of 0, or a share."""

import functools

import diffgames as dg
from benchmarks.studies.sequential import PAYOFFS, tallied
from benchmarks.studies.weak import EPL, NPL, D, shares

KINDS = {
    "likelihood": dg.MaximumLikelihood,
    "GMM": dg.GMM,
    "NPL": NPL,
    "two-step": functools.partial(NPL, steps=1),
}


def bound(kinds=tuple(KINDS), replications=500):
    """`rivals` is about one standard error inside its bound, where taking it as known is worst."""
    design = D.two_player_entry(-0.4)
    for label in kinds:
        estimator = KINDS[label](design.estimator.game, bounds={"rivals": (None, 0.0)})
        shares(f"Near a bound, {label}", design, estimator, 400, replications)


def dynamic_bound():
    design = D.dynamic_entry(rivals=-0.4, firms=2)
    estimator = EPL(design.estimator.game, bounds={"rivals": (None, 0.0)})
    shares("Near a bound, dynamic EPL", design, estimator, 1600, 300)


def market_effect(effects=(0.4,), replications=200):
    for effect in effects:
        design, names = D.market_effect_entry(effect), ("Intercept", "size", "cost", "rivals")
        shares(f"Market effect of {effect}", design, design.estimator, 400, replications, names)


def order_share(kinds=(dg.MaximumLikelihood, dg.GMM, dg.SieveMinimumDistance), replications=200):
    """Experiment 1, where A leads with probability 0.02 in half of the cells."""
    first = D.sequential_1()
    rare = {name: -3.9 for name in first.params if name.endswith(("0.5]", "1.5]"))}
    design = tallied(D.Design(first.sampler, first.game.with_params(rare)))
    for kind in kinds:
        estimator = kind(first.estimator.game)
        shares(f"Shares near 0, {kind.__name__}", design, estimator, 2000, replications, PAYOFFS)


def accuracy(tiny):
    if tiny:
        return bound(["likelihood"], 2)
    for study in (bound, dynamic_bound, market_effect, order_share):
        study()
