"""Hard cases under the defaults: the shares of intervals that cover, miss or are withheld."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import diffgames as dg
from benchmarks.harness import constant, mean
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.unknowns import Unknowns
from diffgames.experiments.designs.design import layout
from diffgames.experiments.designs.entry import entry_markets
from diffgames.inference.intervals import inequalities
from diffgames.inference.intervals.cells import cells_of
from diffgames.parameters import replaced


def shares(label, run, name):
    """Every replication is in one of the three shares."""
    k = run.names.index(name)
    gaps, errors = np.abs(run.estimates[:, k] - run.truth[k]), run.std_errors[:, k]
    withheld = ~run.converged | np.isnan(errors)
    covered = ~withheld & (gaps <= stats.norm.ppf(0.975) * errors)
    figures = (mean(each) for each in (covered, ~covered & ~withheld, withheld))
    causes = {dg.Status(x).name: int(np.sum(run.status == x)) for x in set(run.status) - {0}}
    print(f"{label:34} {name:14}", *figures, causes or "", sep="  ", flush=True)


def compare(label, design, estimators, n_markets, replications, names):
    study = dg.monte_carlo(
        design, estimators, n_markets=n_markets, replications=replications, key=0
    )
    for kind, run in study.estimators.items():
        for name in names:
            shares(f"{label}, {kind}", run, name)


def large_effect(replications, deviation=5.0):
    """Gauss-Hermite nodes are too few for an effect five times the shocks. Adapted ones are not."""
    sampler, shared = entry_markets(("A", "B")), ["Intercept", "size", "cost", "rivals"]
    payoff = dg.LinearPayoff(layout(sampler), shared)

    def game(quadrature="adaptive", **rule):
        found = dg.BayesianGame(payoff, dg.Normal(), market_effect=True, **rule)
        return replaced(found, quadrature=quadrature)

    truth = game().with_vector(np.array([1.0, 1.0, -1.0, -1.0, deviation]))
    rules = {"default": {}, "hermite": dict(quadrature="hermite")}
    rules["hermite, 31 given"] = rules["hermite"] | {"nodes": 31}
    # With two players, little but the shocks' law tells rivals from a market effect.
    estimators = {
        kind: dg.MaximumLikelihood(game(**rule), fixed={"rivals": -1.0})
        for kind, rule in rules.items()
    }
    design = dg.designs.Design(sampler, truth)
    compare("Large effect", design, estimators, 500, replications, ["cost", "market_effect"])


def long_tail(replications):
    """A few markets of lognormal size lie beyond the smoothers' grid."""
    plain = dg.designs.excluded_biweight()

    def sampler(key, n_markets):
        first, second = jax.random.split(key)
        size = 0.3 * jnp.exp(jax.random.normal(second, (n_markets, 1)))
        return plain.sampler(first, n_markets).with_term("size", lambda x: 0 * x + size)

    design = dg.designs.Design(sampler, plain.game)
    estimators = {"default": dg.ExcludedRegressors("cost")}
    estimators["binning=True"] = dg.ExcludedRegressors("cost", binning=True)
    compare("Lognormal size", design, estimators, 1000, replications, ["A.rivals", "A.size"])


def simulated_likelihood(replications):
    design = dg.designs.complete_entry()
    estimators = {"default": dg.SimulatedLikelihood(design.estimator.game)}
    compare("Simulated likelihood", design, estimators, 400, replications, design.params)


def more_draws(counts=60):
    """Seven firms with mixed signs, from 16 draws. Counts make the errors too small for so few."""
    markets = dg.designs.many_firm_entry(n_firms=7).draw(0, 140)
    payoff = dg.LinearPayoff(markets, ["Intercept", "size", "cost"])
    known = {f"{firm}.rivals": -0.5 for firm in markets.players[1:]}
    known |= {"Intercept": 0.5, "size": 0.5, "cost": -1.0}
    fine = dg.CompleteInformationGame(payoff, "action", pure=True, draws=1024)
    markets = fine.with_params(known | {"A.rivals": 0.4}).simulate(markets, 0)
    estimator = dg.MaximumLikelihood(replaced(fine, draws=16, draws_given=False), fixed=known)
    fit = estimator.fit(markets._replace(counts=counts * markets.counts))
    grid = fit["A.rivals"] + fit.std_error("A.rivals") * np.array([-1.0, 0.0, 1.0])
    low, middle, high = (
        fine.with_params(known | {"A.rivals": x}).log_likelihood(markets).sum() for x in grid
    )
    print(
        f"Seven firms: refined to {fit.game.draws} draws, where the check gives a move of "
        f"{fit.diagnostics['simulation_shift']:.2f} errors, and 1,024 draws one of "
        f"{abs(high - low) / (2 * abs(low + high - 2 * middle)):.2f}"
    )


def short_support(replications, n_markets=1000):
    """A's costs start ever higher, so that its probability ends ever further from 1."""
    design, estimator = dg.designs.excluded_uniform(), dg.ExcludedRegressors("cost")

    @jax.jit
    def fitted(key, lowest):
        first, second = jax.random.split(key)
        markets = design.sampler(first, n_markets)
        markets = markets.with_term("cost", lambda x: lowest + x * (1 - lowest / 5), player="A")
        fit = estimator.fit(design.game.simulate(markets, second))
        gap = (fit["A.Intercept"] - design.params["A.Intercept"]) / fit.std_error("A.Intercept")
        return gap, fit.diagnostics["support_in_doubt"][0]

    for lowest in (0.0, 0.4, 0.7, 1.0, 1.3):
        keys = jax.random.split(jax.random.key(0), replications)
        gaps, near = np.array([fitted(key, lowest) for key in keys], float).T
        figures = (mean(x) for x in (np.abs(gaps) <= 1.96, np.abs(gaps) > 1.96, np.isnan(gaps)))
        label = f"Costs from {lowest}"
        print(f"{label:34} {'A.Intercept':14}", *figures, f"near the limit {mean(near)}", sep="  ")


def many_covariates(replications, cases=((0, 150, (50, 100, 150)), (2, 400, (150, 400)))):
    """Design 1B with useless covariates added: what would be printed if nothing were withheld."""
    design = dg.designs.pairwise_1b()

    @functools.partial(jax.jit, static_argnums=(1, 2))
    def fitted(key, extra, rows, n_markets):
        first, second = jax.random.split(key)
        plain = design.draw(first, rows)
        markets = dg.Markets.from_arrays(
            plain.actions,
            jnp.concatenate([plain.covariates, jax.random.normal(second, (rows, 2, extra))], 2),
            players=plain.players,
            terms=[*plain.terms, *(f"z{k}" for k in range(extra))],
            counts=jnp.arange(rows) < n_markets,
        )
        fit = design.estimator.fit(markets)
        errors = dict(zip(fit.names, jnp.linalg.norm(fit.influence, axis=0), strict=True))
        covers = [
            jnp.abs(fit[x] - design.params[x]) < 1.96 * errors[x] for x in ("A.v", "A.rivals")
        ]
        rejects = dg.multiplicity_test(markets).p_value < 0.05
        return *covers, rejects, ~fit.converged

    print("covariates  markets  neighbours  slope covers   rivals covers  test rejects   failed")
    with constant(variables, "FEWEST_IF_ORTHOGONAL", 0):
        for extra, rows, sizes in cases:
            keys, d = jax.random.split(jax.random.key(0), replications), 4 + 2 * extra
            for n in sizes:
                found = np.array([fitted(key, extra, rows, n) for key in keys], float).T
                label = f"{d:10}  {n:7}  {n ** (4 / (4 + d)):10.1f}"
                print(label, *map(mean, found), sep="  ", flush=True)


def few_clusters(replications, n_markets=600):
    """How often `confidence_set`'s test rejects the truth. Clusters share a covariate and a fifth
    of each shock's variance, and A enters where either could."""
    random, truth = np.random.default_rng(0), {"Intercept": 0.5, "x": 1.0, "rivals": -1.0}

    @jax.jit
    def slack(test, markets):
        return test._slack(markets, jnp.array([truth[name] for name in test.free.names]))[1]

    def rejects(number):
        clusters = np.arange(n_markets) % number

        def normal(shared):
            own, common = random.normal(size=(n_markets, 2)), random.normal(size=(number, 2))
            return (1 - shared) ** 0.5 * own + shared**0.5 * common[clusters]

        x = normal(0.5)
        alone = 0.5 + x + normal(0.2)
        first = (alone[:, 0] > 1) | (alone[:, 0] > 0) & (alone[:, 1] < 1)
        markets = dg.Markets.from_arrays(
            np.c_[first, alone[:, 1] > first],
            np.stack([np.ones_like(x), x], axis=-1),
            players=["A", "B"],
            terms=["Intercept", "x"],
            clusters=clusters,
        )
        game = dg.CompleteInformationGame(dg.LinearPayoff(markets, [*truth]), "action", pure=True)
        cells = jnp.asarray(cells_of(markets, None).weights)
        test = inequalities.Inequalities(Unknowns(game, {}, {}), cells, inequalities.POWERS["max"])
        reports = dict(zip(("slack", "gaps"), map(np.asarray, slack(test, markets)), strict=True))
        critical = inequalities.critical_value(test, markets, reports, 0.95, True)
        return inequalities.statistic(reports["slack"].ravel(), test.power) > critical

    for number in (10, 30):
        rate = mean([rejects(number) for _ in range(replications)])
        print(f"confidence_set with {number} clusters rejects the truth in {rate}", flush=True)


def accuracy(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        few_clusters(2 if tiny else 300)
        if tiny:
            return
        print(f"{'':49}  covered        missed         withheld")
        large_effect(60)
        long_tail(100)
        simulated_likelihood(100)
        more_draws()
        short_support(200)
        many_covariates(200)
