"""Each estimator takes each game, or refuses it when built and names one that takes it."""

import re

import jax
import pytest

import diffgames as dg

PAIR = dg.designs.two_player_entry().draw(0, 400)
TRIO = dg.designs.market_effect_entry().sampler(jax.random.key(0), 400)
COUNTS = dg.designs.incumbent_entry().sampler(jax.random.key(0), 400)
PAYOFF = dg.LinearPayoff(PAIR, ["size", "cost", "rivals"])

EXACT = {"MaximumLikelihood", "GMM", "SieveMinimumDistance"}
SIMULATED = {"SimulatedMoments", "SimulatedLikelihood"}
BELIEFS = {"PseudoLikelihood", "EfficientPseudoLikelihood"}
ESTIMATORS = sorted(EXACT | SIMULATED | BELIEFS | {"CrossFitted"})
GAMES = {
    "private": (dg.BayesianGame(PAYOFF), PAIR, EXACT | BELIEFS),
    "market effect": (dg.BayesianGame(PAYOFF, market_effect=True), PAIR, EXACT),
    "selection": (dg.BayesianGame(PAYOFF, selection=dg.LogitSelection(["stable"])), PAIR, EXACT),
    "flexible": (dg.BayesianGame(PAYOFF, dg.FlexibleShock()), PAIR, {"MaximumLikelihood"}),
    "neural": (dg.BayesianGame(dg.NeuralPayoff(PAIR)), PAIR, {"CrossFitted"}),
    "per profile": (dg.CompleteInformationGame(PAYOFF), PAIR, SIMULATED),
    "per action": (dg.CompleteInformationGame(PAYOFF, "action"), PAIR, EXACT),
    "sequential": (dg.SequentialGame(PAYOFF), PAIR, EXACT),
    "sequential, flexible": (
        dg.SequentialGame(PAYOFF, ["A > B", "B > A"], shock=dg.FlexibleShock()),
        PAIR,
        {"MaximumLikelihood"},
    ),
    "incumbent": (dg.IncumbentGame(COUNTS, "share", "potential"), COUNTS, {"GMM"}),
}


def pairings(working):
    every = ((label, name) for label in GAMES for name in ESTIMATORS)
    return [(label, name) for label, name in every if (name in GAMES[label][2]) == working]


def build(label, name):
    return getattr(dg, name)(GAMES[label][0], fixed={"cost": -1.0} if "flexible" in label else {})


@pytest.mark.parametrize(("label", "name"), pairings(False))
def test_a_refusal_names_only_estimators_that_work(label, name):
    with pytest.raises(dg.DataError) as refusal:
        build(label, name)
    remedy = str(refusal.value).split("Use ", 1)[1]
    assert set(re.findall(r"\w+", remedy)) & set(ESTIMATORS) == GAMES[label][2]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_shock_per_action_among_three_players_points_to_one_per_profile(name):
    game = dg.CompleteInformationGame(dg.LinearPayoff(TRIO), "action")
    with pytest.raises(dg.DataError, match=r"SimulatedMoments.*shock_per='profile'"):
        getattr(dg, name)(game)


@pytest.mark.slow
@pytest.mark.parametrize(("label", "name"), pairings(True))
def test_every_other_pairing_traces_to_a_fit(label, name):
    game, markets, _ = GAMES[label]
    fit = jax.eval_shape(build(label, name).fit, markets, jax.random.key(0))
    assert set(fit.names) <= set(game.params) and fit.influence.shape == (400, len(fit.names))
