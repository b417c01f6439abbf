"""Hidden types: coverage, the tests of their number and of misfit, and what they cost."""

import warnings

import jax
import numpy as np

import diffgames as dg
from benchmarks import hidden_scripts
from benchmarks.harness import in_own_process, in_rotation, mean, seconds
from benchmarks.studies.weak import show
from diffgames.estimators.likelihood.latent import Anchor, Latent
from diffgames.estimators.unknowns import Unknowns
from diffgames.experiments.study import Replications
from diffgames.numerics.compilation import compiled

D, ML = dg.designs, dg.MaximumLikelihood


def as_panel(x, last, now):
    """One of the script's samples."""
    period, market = np.divmod(np.arange(len(now) * len(x)), len(x))
    terms = np.stack([np.ones(len(market)), x[market]], axis=1)[:, None].repeat(6, axis=1)
    return dg.Markets.from_arrays(
        now.reshape(-1, 6),
        terms,
        players=list("123456"),
        terms=["Intercept", "x"],
        common=["Intercept", "x"],
        previous=last.reshape(-1, 6),
        alike=True,
        market=market,
        period=period,
    )


def covered(label, design, fits, size):
    """Fits are plain calls, which can refine themselves, and whose diagnostics can be read."""
    names, rows = list(design.params), []
    for fit in fits:
        places = [fit.names.index(name) for name in names]
        own = (np.asarray(x)[places] for x in (fit.estimates, fit.std_errors))
        rows.append([*own, int(fit.status), float(fit.diagnostics.get("misfit_p_value", np.nan))])
    *found, p = map(np.array, zip(*rows, strict=True))
    show(label, Replications(tuple(names), np.array(list(design.params.values())), *found), size)
    if "rivals" not in names:
        return
    errors = found[0][:, names.index("rivals")] - design.params["rivals"]
    print(
        f"  rivals: bias {errors.mean():.4f} ({errors.std(ddof=1) / len(errors) ** 0.5:.4f}),",
        f"spread {errors.std(ddof=1):.4f} ({errors.std(ddof=1) / (2 * len(errors)) ** 0.5:.4f});",
        f"mean s.e. {np.nanmean(found[1][:, names.index('rivals')]):.4f};",
        f"the test of misfit rejects {mean(p < 0.05)}" * bool(np.isfinite(p).any()),
        flush=True,
    )


def demand(replications=200):
    design = D.hidden_demand()
    samples = (as_panel(*hidden_scripts.sample(seed)) for seed in range(replications))
    covered("Hidden demand", design, map(design.estimator.fit, samples), 3000)


def drawn(label, design, size, replications, estimator=None):
    draw = compiled(lambda design, key: design.draw(key, size))
    samples = (draw(design, key) for key in jax.random.split(jax.random.key(0), replications))
    covered(label, design, map((estimator or design.estimator).fit, samples), size)


def lasting(replications=1000):
    drawn("Two lasting types", D.dynamic_types(), 1000, replications)


def coefficient(replications=300):
    drawn("A random coefficient", D.random_coefficient(), 500, replications)


def needless(replications=300):
    """Two types, where there is one."""
    design = D.random_coefficient()
    game, blank = design.game.game, design.estimator.game.game
    drawn(
        "Needless types",
        D.Design(design.sampler, game, estimator=ML(dg.Mixture(blank))),
        500,
        replications,
    )


def normal(replications=100):
    """Markets begin in their long run, which the default odds only approximate."""
    two = D.dynamic_entry(firms=2)
    game = two.game.with_params({"1.Intercept": -2.1, "2.Intercept": -2.0, "rivals": -1.5})
    true = dg.Mixture(game, "normal", initial="stationary").with_params({"market_effect": 0.75})
    like, estimator = two.draw(0, 1000), ML(dg.Mixture(two.estimator.game, "normal"))
    design = D.Design(
        lambda key, _: true.simulate_panel(like, key, 8, stationary=True),
        params={name: game.params[name] for name in ("rivals", "entry")},
        estimator=estimator,
    )
    drawn("A normal type over time", design, 1000, replications)


def size_of_the_test(replications=300):
    """One draw for each sample, pooled, stands for each sample's many (Giacomini, Politis and
    White, 2013)."""
    design = D.random_coefficient()
    game = dg.BayesianGame(design.game.game.payoff, selection=dg.BestReplyPath())
    fewer, more, like = ML(game), ML(dg.Mixture(game)), design.draw(0, 200)
    tests = [
        dg.types_test(fewer, more, game.simulate(like, k), key=replications + k, replications=1)
        for k in range(replications)
    ]
    ratios, draws = np.array([(x.statistic, x.diagnostics["ratios"][0]) for x in tests]).T
    critical = np.quantile(np.nan_to_num(draws, nan=1e9), 0.95)
    print(f"types_test rejects {mean(ratios > critical)}; {np.isnan(draws).sum()} draws failed")


def accuracy(tiny):
    with warnings.catch_warnings(action="ignore", category=dg.DiffgamesWarning):
        if tiny:
            return print("The tests fit these designs.\nRun without --tiny for the studies.")
        for study in (demand, lasting, coefficient, needless, normal, size_of_the_test):
            study()


def against_the_script():
    data, game = hidden_scripts.sample(0), D.hidden_demand().estimator.game
    panel, estimators = (
        as_panel(*data),
        [ML(game, starts=1, start=D.hidden_demand().params), ML(game)],
    )
    # Under a jit of our own it is kept, and pushes none of the plain calls' programs out.
    whole = jax.jit(lambda panel: estimators[0].fit(panel).std_errors).lower(panel).compile()
    first = seconds(lambda: estimators[0].fit(panel))
    gap = np.abs(hidden_scripts.fit(data)[0] - estimators[0].fit(panel).estimates).max()
    script, *ours = in_rotation(
        lambda: hidden_scripts.fit(data),
        lambda: whole(panel),
        *(lambda own=own: own.fit(panel) for own in estimators),
        rounds=2,
    )
    print(f"Hidden demand: the script takes {script:.2f} s, and estimates differ by {gap:.0e}")
    for label, own in zip(("compiled, one start", "plain, one start", "plain"), ours, strict=True):
        print(f"  {label}: {own:.2f} s, and script / ours is {script / own:.2f}")
    print(f"  a first call: {first:.0f} s", flush=True)


@compiled
def of_one_type(game, panel):
    def total(vector):
        return game.with_vector(vector).block_log_likelihoods(panel.rows()).sum()

    return jax.value_and_grad(total)(game.param_vector())


@compiled
def of_types(latent, anchor):
    gains = latent.played(anchor.params, anchor)
    return jax.value_and_grad(lambda params: latent.each(params, gains).sum())(anchor.params)


def by_types():
    """The likelihood and its gradient. A dynamic game follows its equilibria."""
    static, dynamic = D.random_coefficient(), D.dynamic_entry()
    five = dynamic.game.simulate_panel(dynamic.draw(0, 2000), 0, 10)
    cases = ("Static", static.game.game, static.draw(0, 10_000)), ("Five firms", dynamic.game, five)
    for label, game, panel in cases:
        if game.is_dynamic:
            game = game.with_probabilities(panel, game.choice_probabilities(panel))
        work = [lambda game=game, panel=panel: of_one_type(game, panel)]
        for count in (counts := (2, 8, 16)[: 3 - game.is_dynamic]):
            mixture = dg.Mixture(game, count)
            mixture = mixture.with_params(
                {x: 0.1 + k / count for k, x in enumerate(mixture.types.shift_names())}
            )
            latent = compiled(Latent.of)(Unknowns(mixture, {}, {}), panel)
            latent = latent._replace(panel=latent.panel._replace(directions=1))  # for a gradient
            params = mixture.param_vector()
            anchor = Anchor(params, compiled(Latent.played)(latent, params, None))
            work.append(lambda latent=latent, anchor=anchor: of_types(latent, anchor))
        one, *rest = in_rotation(*work)
        each = (
            f"{count} types {own / one / count:.2f} K"
            for count, own in zip(counts, rest, strict=True)
        )
        print(f"{label}: one type takes {one * 1e3:.1f} ms;", ", ".join(each), flush=True)


def with_periods(name, markets, periods):
    design = getattr(D, name)(periods)
    panel = design.draw(0, markets)
    message = design.estimator.fit(panel).message
    print(f"{message} {seconds(lambda: design.estimator.fit(panel)):.1f} s")


def by_periods():
    for name, markets in (("random_coefficient", 500), ("hidden_demand", 1000)):
        for periods in (10, 100):
            code = f"from {__name__} import with_periods as f; f({name!r}, {markets}, {periods})"
            print(
                f"{name}, {periods} periods: " + "{}, {:.2f} GB".format(*in_own_process(code)),
                flush=True,
            )


def speed(tiny):
    if tiny:
        return print("The tests run this script.\nRun without --tiny for the timings.")
    against_the_script()
    by_types()
    by_periods()
