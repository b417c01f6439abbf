"""The flexible shock law, the market effect and the neural payoff."""

import numpy as np

import diffgames as dg
from benchmarks import datasets
from benchmarks.harness import cell
from diffgames.experiments.designs import excluded, pairwise


def pooled(run, truth):
    """The statistics of `rivals` over symmetric players, with errors by replication."""
    places = [k for k, name in enumerate(run.names) if name.endswith("rivals")]
    errors = run.estimates[:, places] - truth
    covered = (np.abs(errors) <= 1.96 * run.std_errors[:, places]) & run.converged[:, None]
    squares, good = (errors**2).mean(1)[run.converged], run.converged

    def mean(values):
        return values.mean(), values.std(ddof=1) / len(values) ** 0.5

    rmse = squares.mean() ** 0.5
    figures = {
        "bias": mean(errors.mean(1)[good]),
        "RMSE": (rmse, mean(squares)[1] / 2 / rmse),
        "coverage": mean(covered.mean(1)),
        "mean error": mean(run.std_errors[good][:, places].mean(1)),
        "converged": mean(1.0 * good),
    }
    return ", ".join(f"{name} {cell(figure)}" for name, figure in figures.items())


def flexible(design, term, **options):
    """Maximum likelihood with one unknown law, and each player's `term` fixed at its true size."""
    game = dg.BayesianGame(dg.LinearPayoff(design.draw(0, 10)), dg.FlexibleShock())
    fixed = {f"{p}.{term}": design.params[f"{p}.{term}"] for p in "AB"}
    return dg.MaximumLikelihood(game, fixed=fixed, **options)


def report(label, design, estimators, n, replications):
    study = dg.monte_carlo(design, estimators, n_markets=n, replications=replications, key=0)
    truth = next(value for name, value in design.params.items() if name.endswith("rivals"))
    for name, run in study.estimators.items():
        print(
            f"{label}, n = {n}, {replications} replications, {name}:\n  {pooled(run, truth)}",
            flush=True,
        )


def accuracy(tiny):
    design = dg.designs.market_effect_entry()
    ignoring = dg.MaximumLikelihood(dg.BayesianGame(design.estimator.game.payoff))
    if tiny:
        report("Market effect", design, {"ignored": ignoring}, 300, 3)
        return
    report("Market effect", design, {"modelled": design.estimator, "ignored": ignoring}, 1000, 300)
    if loaded := datasets.airlines():
        game = dg.BayesianGame(loaded[1].payoff, dg.Normal(), market_effect=True)
        fit = dg.MaximumLikelihood(game).fit(loaded[0])
        print(f"Airlines: log-likelihood {fit.log_likelihood:.3f}", end=", ")
        print(f"rivals {fit['rivals']:.4f}, deviation {fit['market_effect']:.3f}")

    for label, design, term, n, replications in (
        ("1A", pairwise.pairwise_1a(), "w", 1200, 300),
        ("1B", pairwise.pairwise_1b(), "w", 1200, 300),
        ("Uniform", excluded.excluded_uniform(), "cost", 5000, 300),
    ):
        report(label, design, {"flexible law": flexible(design, term)}, n, replications)

    design = pairwise.pairwise_1c()
    report("1C", design, {"flexible law": flexible(design, "w")}, 1200, 300)
    networks()


def networks():
    linear, network = dg.designs.two_player_entry(), dg.designs.nonlinear_entry()
    both = {"network": network.estimator, "linear": linear.estimator}
    report("Nonlinear payoffs", network, both, 2000, 200)
    report("Linear payoffs", linear, both, 2000, 200)
