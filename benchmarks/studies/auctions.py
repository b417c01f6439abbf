"""Costs recovered from bids, and the four-firm entry game at the paper's size."""

import time

import jax
import numpy as np

import diffgames as dg
from benchmarks.harness import mean, peer, seconds
from benchmarks.studies.nash import gambit_games
from diffgames.experiments.designs.procurement import FIRMS, procurement_bids, procurement_entry
from diffgames.games import drawn

AUCTIONS = 414
FORMULA = "bid ~ distance + C(large)"
COLUMNS = dict(auction="auction", firm="firm")


def uniform_bids(auctions, bidders=4, seed=0):
    """Costs uniform on 0.7 to 1.3 times the estimate: a bid adds 1/n of the gap to the top."""
    random = np.random.default_rng(seed)
    estimate = np.repeat(random.lognormal(5, 0.5, auctions), bidders)
    share = random.uniform(0.7, 1.3, len(estimate))
    auction, firm = np.divmod(np.arange(len(estimate)), bidders)
    bid = estimate * (share + (1.3 - share) / bidders)
    return dict(auction=auction, firm=firm, estimate=estimate, bid=bid, cost=estimate * share)


def _costs(name, table, formula, **options):
    errors = dg.auctions.fit_bids(table, formula, **COLUMNS, **options).costs / table["cost"] - 1
    naive = np.nanmean(table["bid"] / table["cost"] - 1)
    print(f"{name:38} {np.nanmean(np.abs(errors)):13.2%} {np.nanmean(errors):11.2%} {naive:16.2%}")


def _entry(table):
    markets = dg.auctions.fit_bids(table, FORMULA, **COLUMNS).markets(FIRMS)
    markets = markets.staged(None)[1]  # the entry game alone, as its peer has no first stage
    return markets, procurement_entry().estimator.fit(markets, 0)


def accuracy(tiny):
    print(f"{'costs':38} mean |error|  mean error  bid as the cost")
    _costs("uniform costs, 4 bidders", uniform_bids(AUCTIONS), "bid ~ 1")
    _costs("the same, fixed effects", uniform_bids(AUCTIONS), "bid ~ 1", auction_effects="fixed")
    varied = uniform_bids(AUCTIONS)
    varied["estimate"] *= np.random.default_rng(1).uniform(0.9, 1.1, AUCTIONS)[varied["auction"]]
    _costs("the same, estimates off by up to 10%", varied, "bid ~ 1")
    if tiny:
        return
    table = procurement_bids(0, AUCTIONS)
    _costs("four-firm design", table, FORMULA)
    coverage(60)
    resampled()
    with_selection()


def both_stages(table):
    bids = dg.auctions.fit_bids(table, FORMULA, **COLUMNS)
    return dg.auctions.TwoStage(procurement_entry().estimator, bids), bids.markets(FIRMS)


def coverage(replications, first=0):
    """The entry game from fitted profits, and those profits beside the true ones."""
    design, fits, ratios = procurement_entry(), [], []
    sampler = jax.jit(design.sampler, static_argnums=1)
    for seed in range(first, first + replications):
        estimator, markets = both_stages(procurement_bids(seed, AUCTIONS))
        true = sampler(jax.random.split(jax.random.key(seed), 3)[0], AUCTIONS)
        ratios.append(markets.covariates.sum() / true.covariates.sum() - 1)
        fits.append(estimator.fit(markets, seed))
    print(f"Fitted profits over true, less 1: {mean(ratios)}, spread {np.std(ratios):.3f}", end="")
    print(f", first sample {ratios[0]:.3f}; failed {sum(not fit.converged for fit in fits)}")
    for name, truth in design.params.items():
        gaps, errors = np.array([(fit[name] - truth, fit.std_error(name)) for fit in fits]).T
        print(
            f"  {name:13} bias {gaps.mean():.4f}, spread {gaps.std():.4f}, mean error "
            f"{np.nanmean(errors):.4f}, coverage {mean(np.abs(gaps) < 1.96 * errors)}"
        )


def resampled(replications=20):
    """One sample's errors: without the first stage, with it, and by the bootstrap through both."""
    estimator, markets = both_stages(procurement_bids(0, AUCTIONS))
    drawn = dg.bootstrap(estimator, markets, key=0, replications=replications)
    known = estimator.estimator.fit(markets.staged(None)[1], 0)
    found = {"second stage": known, "both": drawn.fit, "drawn": drawn}
    for label, result in found.items():
        print(f"  {label:13} errors {np.round(result.std_errors, 4)}")
    print(f"  {np.sum(~drawn.converged)} of {replications} resamples failed")


def with_selection(sizes=(AUCTIONS, 4 * AUCTIONS)):
    """One fit at each size, from the true profits, with the selection weights of Table 8."""
    design = procurement_entry(selection=True)
    for n in sizes:
        print(design.estimator.fit(design.draw(0, n), 0), flush=True)


def speed(tiny):
    if tiny:
        begin = time.process_time()
        dg.auctions.fit_bids(uniform_bids(50), "bid ~ 1", **COLUMNS)
        print(f"The costs of 200 bids: {time.process_time() - begin:.1f} s")
        return
    estimator, table = procurement_entry().estimator, procurement_bids(0, AUCTIONS)
    markets, fit = _entry(table)
    again = seconds(lambda: estimator.fit(markets, 0))
    games = AUCTIONS * 2 * estimator.draws * int(fit.diagnostics["rounds"])
    print(f"The whole fit, with {games:,} games: {again:.1f} s once compiled")
    if gambit := peer("pygambit"):

        def one_table(market, key):
            mean = fit.game.law_of_gains(market).mean
            return drawn.table_of(mean + jax.random.normal(key, mean.shape), market)

        tables = jax.vmap(one_table)(markets.rows(), jax.random.split(jax.random.key(0), AUCTIONS))
        built = gambit_games(gambit, np.asarray(tables))
        begin = time.perf_counter()
        for game in built:
            gambit.nash.enumpoly_solve(game)
        theirs = (time.perf_counter() - begin) / len(built) * games
        print(f"pygambit, only solving them, from {len(built)} games: {theirs:.0f} s")
        print(f"Ratio: {theirs / again:.1f}")
