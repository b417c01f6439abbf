"""A dynamic game whose state is nearly continuous, fitted with few bins and with many."""

import dataclasses
import warnings

import jax
import numpy as np
from scipy import stats

import diffgames as dg
from benchmarks.harness import mean

TRUTH = {"Intercept": 0.5, "income": 1.0, "rivals": -1.0, "entry": -2.0}
PERIODS, DIAGNOSTICS = 10, ("variance_lost", "binning_shift")


def truth(persistence=0.8, points=61):
    """Two firms. `income` is a standard normal autoregression on Tauchen's (1986) grid."""
    income = np.linspace(-3.5, 3.5, points)
    moves = stats.norm.pdf(income, persistence * income[:, None], (1 - persistence**2) ** 0.5)
    nobody = np.zeros((points, 2), int)
    like = dg.Markets.from_arrays(
        nobody,
        np.stack([np.ones(points), income], 1)[:, None].repeat(2, 1),
        terms=["Intercept", "income"],
        common=["Intercept", "income"],
        previous=nobody,
    )
    moves /= moves.sum(1, keepdims=True)
    states = dg.States(like, ["income"], moves, values={"income": income})
    payoff = dg.LinearPayoff(like, ["Intercept", "income", "rivals"])
    return dg.DynamicGame(payoff, states, 0.9).with_params(TRUTH), like


def report(label, fits):
    """A withheld standard error can still be had from the influence, summed over a market."""
    truths, printed = np.array([*TRUTH.values()]), np.array([fit.converged for fit in fits])
    sums = [np.reshape(fit.influence[:, :4], (-1, PERIODS, 4)).sum(1) for fit in fits]
    gaps = (np.array([fit.estimates[:4] for fit in fits]) - truths) / np.linalg.norm(sums, axis=1)
    lost, shift = (np.mean([x.diagnostics[k] for x in fits]) for k in DIAGNOSTICS)
    print(f"{label}: variance lost {lost:.3f}, shift {shift:.2f}, withheld {mean(~printed)}")
    for name, own in zip(TRUTH, gaps.T, strict=True):
        covers = np.abs(own) < 1.96
        print(
            f"  {name:10} bias in errors {mean(own)}, covered {mean(covers & printed)}, missed "
            f"{mean(~covers & printed)}; all would cover {mean(covers)}",
            flush=True,
        )


def study(n_markets, numbers, replications):
    game, like = truth()
    first = jax.tree.map(lambda x: x[np.zeros(n_markets, int)] if x.ndim else x, like)
    fits = {bins: [] for bins in numbers}
    for key in range(replications):
        panel = game.simulate_panel(first, key, PERIODS, stationary=True)
        payoff = dg.LinearPayoff(panel, ["Intercept", "income", "rivals"])
        for bins, done in fits.items():
            states = dg.States(panel, ["income"], bins={"income": bins})
            fit = dg.EfficientPseudoLikelihood(dg.DynamicGame(payoff, states, 0.9)).fit(panel)
            done.append(dataclasses.replace(fit, influence=np.array(fit.influence)[:, :4]))
    for bins, done in fits.items():
        report(f"{n_markets} markets, {bins} bins", done)


def accuracy(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        study(100, (16,), 2 if tiny else 100)
        if not tiny:
            study(300, (6, 10, 16), 100)
