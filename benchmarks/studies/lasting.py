"""A process that fits one specification after another."""

import warnings

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import peak_memory


def specifications(number, markets):
    """The fits share no program, as each holds another set of coefficients at 0."""
    game = dg.BayesianGame(dg.LinearPayoff(markets, ["rivals"]), dg.Normal())
    terms = [name for name in game.param_names() if name.endswith(markets.terms[1:])]
    for k in range(1, number + 1):
        fixed = {name: 0.0 for place, name in enumerate(terms) if k >> place & 1}
        dg.MaximumLikelihood(game, fixed=fixed).fit(markets)
        if k % 20 == 0 or k == number:
            print(f"{k} specifications: at most {peak_memory():.2f} GB", flush=True)


def speed(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        if tiny:
            specifications(1, dg.designs.two_player_entry().draw(0, 200))
        elif loaded := datasets.walmart():
            specifications(300, loaded[0])
