"""Complete-information games: design B.2 of Bajari, Hong and Ryan, and the checks around it."""

import time

import jax
import numpy as np

import diffgames as dg
from benchmarks.harness import in_own_process, mean, reference
from diffgames.estimators.simulated import importance
from diffgames.experiments.designs.complete import complete_entry
from diffgames.experiments.designs.entry import entry_markets
from diffgames.numerics.compilation import compiled

BOUNDS = {400: (0.275, 1.706, 0.229), 2000: (0.123, 0.763, 0.102)}  # Cramer-Rao
TABLE_9 = "Table 9, n = 400, proposal at the truth: bias .044, -.013, .268; spread .224, .496, .377"


def _study(estimator, n_markets, replications):
    study = dg.monte_carlo(
        complete_entry(), estimator, n_markets=n_markets, replications=replications, key=0
    )
    print(study)
    ratios = (
        np.divide(study.statistics(name)["rmse"], bound)
        for name, bound in zip(study.names, BOUNDS[n_markets], strict=True)
    )
    print("RMSE over the bound:", ", ".join(f"{r:.2f} ({e:.2f})" for r, e in ratios), flush=True)


def moments():
    for n_markets in (2000, 400):
        print("\nSimulatedMoments")
        _study(complete_entry().estimator, n_markets, 200)
    print(TABLE_9)


def entry_game(players, **options):
    """An entry game with several equilibria, and one market."""
    market = entry_markets(tuple("ABCDE"[:players]))(jax.random.key(0), 1)
    market = market.with_term("size", lambda x: 0 * x + 0.5)
    payoff = dg.LinearPayoff(market, shared=["Intercept", "size", "cost", "rivals"])
    rule = dg.LogitSelection(["pure", "joint_profit"])
    game = dg.CompleteInformationGame(payoff, selection=rule, **options)
    values = {"Intercept": 0.5, "size": 1.0, "cost": -0.5, "rivals": -1.5, "selection.pure": -1.0}
    return game.with_params(values | {"selection.joint_profit": 0.7}), market


def repeated(market, count):
    return jax.tree.map(lambda leaf: np.repeat(leaf, count, 0) if leaf.ndim else leaf, market)


def frequencies(game, market, count, key=0):
    """How often each profile is played in plain simulation, with no weights."""
    actions = np.asarray(game.simulate(repeated(market, count), key).actions)
    sizes = (market.n_actions,) * market.n_players
    return np.bincount(np.ravel_multi_index(actions.T, sizes), minlength=np.prod(sizes)) / count


@compiled
def weighted(game, proposal, markets, draws):
    """Equation 12 in each market, from games drawn under another game's parameters."""

    def one(market, key):
        sample = importance.draw(proposal, market, key, draws, spare=False)
        return importance.sums(game, market, sample).sum(0) / draws

    keys = jax.random.split(jax.random.key(1), markets.n_markets)
    return importance.over_markets(one, markets, draws, keys)


def probabilities(tiny=False):
    print("\nplayers  largest gap to plain simulation: fixed draws, reweighted (in errors)")
    for players, count in (
        {2: 2000}.items() if tiny else {2: 100_000, 3: 100_000, 4: 100_000}.items()
    ):
        game, market = entry_game(players, draws=256 if tiny else 4096)
        plain = frequencies(game, market, count)
        fixed = np.ravel(game.probabilities(market))
        if tiny:
            print(f"{players:7} {np.abs(fixed - plain).max():.4f}")
            return
        proposal = game.with_params({"rivals": -1.45, "size": 1.2, "selection.pure": 0.0})
        each = np.asarray(weighted(game, proposal, repeated(market, count // 256), 256))
        variance = fixed * (1 - fixed) / count + 1e-12
        gaps = fixed - plain, each.mean(0) - plain
        errors = np.sqrt(variance * (1 + count / 4096)), np.sqrt(variance + each.var(0) / len(each))
        cells = (
            f"{np.abs(g).max():.4f} ({np.abs(g / e).max():.1f})"
            for g, e in zip(gaps, errors, strict=True)
        )
        print(f"{players:7} ", *cells)
    design = complete_entry()
    means = np.reshape(
        design.game.probabilities(design.sampler(jax.random.key(0), 10_000)), (-1, 4)
    )
    print(f"Design B.2: {means.mean(0).round(4)} ({(means.std(0) / len(means) ** 0.5).round(4)})")
    print("Reference:  [0.237 0.369 0.367 0.027]", flush=True)


def walmart_kmart():
    if path := reference("data/jia2008_walmart_kmart/jiadata2R.csv"):
        formulas = [
            "WalMart ~ population + SPC + urban + dBenton + southern",
            "Kmart ~ population + SPC + urban + MidWest",
        ]
        markets = dg.Markets.from_table(path, formulas)
        payoff = dg.LinearPayoff(markets, shared=["population", "SPC", "urban", "rivals"])
        for firm in markets.players:
            game = dg.CompleteInformationGame(payoff, "action", dg.BestFor(firm))
            fit = dg.MaximumLikelihood(game).fit(markets)
            print(f"BestFor({firm}): {fit.log_likelihood:.4f}, rivals {fit['rivals']:.4f}")


def quasi_bayes():
    private, complete = dg.designs.two_player_entry(), complete_entry()
    cases = {
        "likelihood": (private.estimator, private.draw(0, 1000)),
        "GMM": (dg.GMM(private.estimator.game), private.draw(0, 1000)),
        "simulated moments, B.2": (complete.estimator, complete.draw(0, 2000)),
    }
    print(
        "\nQuasiBayes on             largest shift in errors  spread over error  R-hat  effective"
    )
    for name, (estimator, markets) in cases.items():
        fit = estimator.fit(markets, 0)
        options = dict(chains=2, draws=300, warmup=50) if estimator._needs_key else {}
        bayes = dg.QuasiBayes(estimator, **options).fit(markets, 0)
        shift = np.abs((bayes.estimates - fit.estimates) / fit.std_errors).max()
        spread, found = bayes.details.draws.std((0, 1)) / fit.std_errors, bayes.diagnostics
        print(
            f"{name:25} {shift:23.2f} {spread.min():10.2f} to {spread.max():.2f} "
            f"{found['r_hat']:6.3f} {found['effective_chain_draws']:10.0f}  {bayes.message}",
            flush=True,
        )


def small_samples(samples=4):
    """How far the chains spread around simulated moments at 400 markets."""
    design = complete_entry()
    estimator = dg.SimulatedMoments(design.estimator.game)
    bayes, ratios, failed = dg.QuasiBayes(estimator, chains=2, draws=250, warmup=40), [], 0
    for seed in range(samples):
        markets = design.draw(seed, 400)
        fit, chains = estimator.fit(markets, seed), bayes.fit(markets, seed)
        ratios.append(chains.details.draws.std((0, 1)) / fit.std_errors)
        failed += not chains.converged
    print("Spread over error", *map(mean, np.transpose(ratios)), f"failed {failed}", flush=True)


def accuracy(tiny):
    probabilities(tiny)
    if not tiny:
        walmart_kmart()
        moments()
        quasi_bayes()
        small_samples()


def timed_round(n_markets, draws):
    """Processor seconds for one round of a compiled fit, and the optimisation that follows."""
    design = complete_entry()
    estimator = dg.SimulatedMoments(design.game, draws, rounds=1, start=design.params)
    markets = jax.jit(lambda key: design.draw(key, n_markets))(jax.random.key(0))
    jax.block_until_ready(estimator.fit(markets, 0))
    begin = time.process_time()
    jax.block_until_ready(estimator.fit(markets, 0))
    print(time.process_time() - begin)


def speed(tiny):
    if tiny:
        game, market = entry_game(2)
        game.probabilities(market)
        begin = time.process_time()
        jax.block_until_ready(game.probabilities(market))
        print(f"One market's probabilities: {time.process_time() - begin:.4f} s")
        return
    print("markets  draws  processor s  peak GB")
    for n_markets, draws in [(2000, 128), (20_000, 128), (2000, 1280)]:
        took, peak = in_own_process(
            "from benchmarks.studies.complete import timed_round\n"
            f"timed_round({n_markets}, {draws})"
        )
        print(f"{n_markets:7} {draws:6} {float(took):12.2f} {peak:8.2f}", flush=True)
