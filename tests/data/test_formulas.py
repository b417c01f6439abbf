"""A formula is a function of its columns: on the fit's rows, on others, and in its derivatives."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import diffgames as dg

pytestmark = pytest.mark.filterwarnings("error::diffgames.DiffgamesWarning")


@pytest.fixture(scope="module")
def table():
    random, n = np.random.default_rng(0), 90
    columns = {name: random.uniform(1, 4, n) for name in ("x", "z", "w", "a ($)", "a (%)")}
    levels = {"g": random.choice(list("pqr"), n), "h": random.choice(["in", "out"], n)}
    return pd.DataFrame(columns | levels | {"y": random.integers(0, 2, n), "k": np.arange(n) % 3})


def terms(table, formula=None, **options):
    markets = dg.Markets.from_table(table, formula, **options)
    return pd.DataFrame(np.asarray(markets.covariates[:, 0]), columns=markets.terms)


@pytest.mark.parametrize(
    "side",
    [
        "x * g + z",
        "0 + g:x + h",
        "(x + z + w)**3 - x:z",
        "g / x + z %in% h - 1",
        "(x + g) * (z + h)",
        "g:h + 2:x",
        "{x*z} + I(x**2) + np.log( z ) + I((x>2)&(z<3))",
        "C(g, Treatment('q')) + C(k, contr.sum) + C(h, Sum)",
        "C(g, levels=['r', 'p', 'q']) + `a ($)`:log(`a (%)`)",
        "bs(x, df=5) + poly(z, 3) + cr(w, df=3, constraints='center')",
        "scale(x):standardize(z) + center(w) + poly(x, 2, raw=True)",
        "I(g.isin(['p', 'q'])) + I(x.clip(2, 3).astype(int)) + I(z.apply(lambda z: z**2))",
    ],
)
def test_terms_are_those_of_formulaic(table, side):
    expected = formulaic.model_matrix(side, table, context={})
    found = terms(table, f"y ~ {side}")
    assert list(found) == list(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(x - np.mean(x))", lambda x, old: x - old.mean()),
        ("I(x / x.median())", lambda x, old: x / old.median()),
        ("I(x - x[g == 'p'].min())", lambda x, old: x - old.attrs["least"]),
        ("np.minimum(x, np.quantile(x, 0.9))", lambda x, old: x.clip(upper=old.quantile(0.9))),
        ("I(x * len(x))", lambda x, old: x * len(old)),
    ],
)
def test_a_statistic_keeps_the_value_that_it_had_in_the_fit(table, term, value):
    old, new = table.x.copy(), table.assign(x=table.x + 1).head(7)
    old.attrs["least"] = table.x[table.g == "p"].min()
    found = terms(new, like=dg.Markets.from_table(table, f"y ~ {term}"))
    np.testing.assert_allclose(found.iloc[:, 1], value(new.x, old))


def test_a_statistic_on_the_left_is_kept_too(table):
    old = dg.Markets.from_table(table, "I(x > np.median(x)) ~ z")
    new = dg.Markets.from_table(table.nlargest(6, "x"), like=old)
    assert new.actions.all() and old.actions.sum() == 45


@pytest.mark.parametrize(
    "term",
    [
        "I(x.rank())",
        "np.cumsum(x)",
        "I(x - x.groupby(g).transform('mean'))",
        "I(x.pipe(lambda v: v.clip(upper=v.quantile(0.99))))",
        "I(x.shift().fillna(0))",
    ],
)
def test_a_term_that_mixes_rows_fits_but_is_not_replayed(table, term):
    old = dg.Markets.from_table(table, f"y ~ {term}")
    with pytest.raises(dg.DataError, match=r"depends on the other rows.*center"):
        dg.Markets.from_table(table.head(1), like=old)


def test_each_use_of_a_transformation_has_its_own_state(table):
    found = terms(table, "y ~ scale(`a ($)`) + scale(`a (%)`)").iloc[:, 1:]
    np.testing.assert_allclose([found.mean(), found.std()], [[0, 0], [1, 1]], atol=1e-12)
    old = dg.Markets.from_table(table, "y ~ I(scale(x) + scale(x)**2)")
    scaled = (table.x[4] - table.x.mean()) / table.x.std()
    assert terms(table.iloc[[4]], like=old).iloc[0, 1] == pytest.approx(scaled + scaled**2)


@pytest.mark.parametrize(
    ("side", "shown"),
    [
        ("x + x**2", r"I\(x\*\*2\)"),
        ("x^2", r"I\(x\*\*2\)"),
        ("x + x:x", r"I\(x\*\*2\)"),
        ("x*z*x", r"I\(x\*\*2\)"),
        ("log(x)**3", r"I\(log\(x\)\*\*3\)"),
        ("x - z", r"I\(\.\.\. - z\)"),
        ("1 / x", r"I\(1 / "),
    ],
)
def test_no_term_vanishes_without_a_word(table, side, shown):
    with pytest.raises(dg.DataError, match=shown):
        dg.Markets.from_table(table, f"y ~ {side}")


def test_a_category_of_one_level_is_pointed_out(table):
    with pytest.warns(dg.DiffgamesWarning, match="gives no column"):
        dg.Markets.from_table(table, "y ~ x + C(x > 9)")


@pytest.mark.parametrize("name", ["round", "min", "int", "np", "C", "I", "log", "scale", "Sum"])
def test_a_column_wins_over_a_built_in_name(table, name):
    found = terms(table.assign(**{name: table.k}), f"y ~ C({name}) + I({name} * x)")
    np.testing.assert_array_equal(
        found.iloc[:, 1:], np.c_[table.k == 1, table.k == 2, table.k * table.x]
    )


def test_a_column_that_would_hide_a_term_is_refused(table):
    with pytest.raises(dg.DataError, match="both named 'Intercept'"):
        dg.Markets.from_table(table.assign(Intercept=table.x), "y ~ Intercept")


def test_knots_are_not_counted_as_terms(table):
    assert terms(table.assign(pop=2000 * table.x), "y ~ bs(pop, knots=[3000, 6000])").shape[1] == 6


def test_the_square_of_a_year_is_not_collinear_with_the_year(table):
    assert terms(table.assign(year=2018 + table.k), "y ~ year + I(year**2)").shape[1] == 3


def test_text_and_numbers_are_never_unequal_in_silence(table):
    words = table.assign(open=np.where(table.k == 1, "Yes", "no"))
    np.testing.assert_array_equal(terms(words, "y ~ I(open == 'yes')").iloc[:, 1], table.k == 1)
    for left in ("I(g == 1)", "I(x == 'p')"):
        with pytest.raises(dg.DataError, match="never equals"):
            dg.Markets.from_table(table, f"{left} ~ z")


def test_a_players_name_fills_names_and_text_on_the_left(table):
    named = table.rename(columns={"x": "n a", "z": "n b+"})
    for data, left, players, expected in [
        (named, "I(`n {player}` > 2)", ["a", "b+"], np.c_[table.x > 2, table.z > 2]),
        (table, "I(g == '{player}')", ["p", "q"], np.c_[table.g == "p", table.g == "q"]),
        (table, "I(k == {player})", ["1", "2"], np.c_[table.k == 1, table.k == 2]),
    ]:
        markets = dg.Markets.from_table(data, f"{left} ~ w", players=players)
        np.testing.assert_array_equal(markets.actions, expected)


SMOOTH = (
    "{0}",
    "I({0}**2)",
    "log({0})",
    "{0}:{1}",
    "{0}:g",
    "I({0} / {1})",
    "scale(exp({0}))",
    "I(({0} - np.mean({0}))**3)",
    "np.sin(center({0}) * {1})",
    "bs({0}, df=4, extrapolation='extend'):{1}",
    "poly(sqrt({0}), 2):h",
    "I({0} * ({1} > 2.5))",
)
MIXING = (
    "C(k)",
    "C({0} > {0}.median())",
    "I({0}.rank())",
    "I(g == g.mode()[0])",
    "cr({0}, df=3):{1}",
)


def random_markets(random, table, parts, build):
    """Markets from a random side of a formula, drawn again if its terms are collinear."""
    while True:
        chosen = random.choice(parts, 4, replace=False)
        side = " + ".join(part.format(*random.permutation(["x", "z"])) for part in chosen)
        try:
            return dg.Markets.from_table(table, build(side)), side
        except dg.DataError as error:
            assert "collinear" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_any_subset_of_rows_gets_its_own_terms_or_a_refusal(table, seed):
    random = np.random.default_rng(seed)
    old, side = random_markets(random, table, SMOOTH + MIXING, "y ~ {}".format)
    for size in (1, 2, 20):
        rows = random.choice(len(table), size, replace=False)
        try:
            new = dg.Markets.from_table(table.iloc[rows], like=old)
        except dg.DataError:
            assert "rank" in side
        else:
            np.testing.assert_allclose(new.covariates, old.covariates[rows], atol=1e-11)


def posited(markets, random):
    """A fit at made-up parameters: a marginal effect does not care where they came from."""
    game = dg.BayesianGame(dg.LinearPayoff(markets, shared=["rivals"] * (markets.n_players > 1)))
    sizes = dict(zip(markets.terms, np.abs(markets.covariates).max((0, 1)), strict=True))
    params = {n: random.normal() / sizes.get(n.partition(".")[2], 1.0) for n in game.params}
    size = len(params)
    return dg.Fit(
        tuple(params),
        np.array(list(params.values())),
        np.eye(size),
        influence=np.zeros((1, size)),
        status=np.int32(0),
        suspects=np.zeros(size, bool),
        objective=np.zeros(()),
        log_likelihood=None,
        diagnostics={},
        game=game.with_params(params),
        details=None,
        title="",
        errors="",
        players=markets.players,
        n_markets=markets.n_markets,
        fixed=(),
        hidden=(),
        notes=(),
        recipe=markets.recipe,
    )


def by_differences(fit, table, column, step=1e-6):
    def acting(shift):
        moved = dg.Markets.from_table(table.assign(**{column: table[column] + shift}), like=fit)
        return np.asarray(fit.game.choice_probabilities(moved)[:, :, 1]).mean(0)

    return (acting(step) - acting(-step)) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 8))]
)
def test_marginal_effects_equal_differences_in_the_table(table, seed):
    random, table = np.random.default_rng(seed), table.assign(A=table.y, B=1 - table.y)
    markets, _ = random_markets(random, table, SMOOTH, lambda s: [f"A ~ {s}", "B ~ log(x) + z"])
    fit = posited(markets, random)
    effects = dg.marginal_effects(fit, markets, ["x", "z"])
    for column in "xz":
        found = [effects[f"{player}.{column}"] for player in "AB"]
        np.testing.assert_allclose(found, by_differences(fit, table, column), rtol=1e-6, atol=1e-9)


def test_the_marginal_effect_of_a_quadratic_has_its_closed_form(table):
    markets = dg.Markets.from_table(table, "y ~ x + I(x**2) + log(z)")
    fit = posited(markets, np.random.default_rng(0))
    p = np.asarray(fit.game.choice_probabilities(markets)[:, 0, 1])
    slope = fit["y.x"] + 2 * fit["y.I(x ** 2)"] * table.x
    effects = dg.marginal_effects(fit, markets)
    assert effects.names[::3] == ("y.x", "y.log(z)")
    assert effects["y.x"] == pytest.approx(np.mean(p * (1 - p) * slope), rel=1e-9)


def test_a_players_own_column_moves_for_that_player(table):
    table = table.assign(inA=table.y, inB=1 - table.y, cost_A=table.x, cost_B=table.z)
    formula = "in{player} ~ log(cost_{player}) + cost_{player}:w"
    markets = dg.Markets.from_table(table, formula, players=["A", "B"])
    fit = posited(markets, np.random.default_rng(0))
    effects = dg.marginal_effects(fit, markets, ["cost"], player="B")
    found = [effects["A.cost"], effects["B.cost"]]
    np.testing.assert_allclose(found, by_differences(fit, table, "cost_B"), rtol=1e-6)


@pytest.mark.parametrize(
    ("side", "values", "slope"),
    [
        ("log(x)", np.geomspace(1e-6, 1e9, 90), lambda x: 1 / x),
        ("I((x - 2018)**3)", 2016.0 + np.arange(90) % 5, lambda x: 3 * (x - 2018) ** 2),
        ("bs(x, degree=1)", np.linspace(0, 2, 90), lambda x: 0.5 + 0 * x),
    ],
)
def test_slopes_are_right_at_any_scale_and_at_a_splines_ends(table, side, values, slope):
    from diffgames.tables import changes

    markets = dg.Markets.from_table(table.assign(x=values), f"y ~ {side}")
    np.testing.assert_allclose(changes.slopes(markets, "x")[:, 0, 0], slope(values), 1e-7, 1e-9)


@pytest.mark.parametrize(
    ("side", "match"),
    [
        ("k + I(k > 0)", "jumps or ends"),
        ("sqrt(k)", "jumps or ends"),
        ("I(k > 0.5)", "only through steps"),
        ("C(k) + k:x", "no derivative"),
    ],
)
def test_a_column_with_no_derivative_is_refused(table, side, match):
    markets = dg.Markets.from_table(table, f"y ~ {side}")
    with pytest.raises(dg.DataError, match=match):
        dg.marginal_effects(posited(markets, np.random.default_rng(0)), markets, ["k"])


def test_a_changed_column_takes_its_terms_along(table):
    markets = dg.Markets.from_table(table, "y ~ x + I(x**2) + x:g + scale(log(z)):x")
    moved = markets.with_term("x", lambda x: x + 1).with_term("z", lambda z: 2 * z)
    again = dg.Markets.from_table(table.assign(x=table.x + 1, z=2 * table.z), like=markets)
    np.testing.assert_allclose(moved.covariates, again.covariates, rtol=1e-13)
    alone = markets.with_term("x", lambda x: x + 1, alone=True)
    np.testing.assert_array_equal(alone.covariates[..., 2:], markets.covariates[..., 2:])
    with pytest.raises(dg.DataError, match="changed on its own"):
        alone.with_term("x", lambda x: x + 1)
    with pytest.warns(dg.DiffgamesWarning, match="held fixed.*name the column 'x'"):
        markets.with_term("I(x ** 2)", lambda square: square + 1)


@pytest.mark.slow
def test_a_plain_formula_carries_no_second_copy_of_its_columns(table):
    assert dg.Markets.from_table(table, "y ~ x + g").sources is None
