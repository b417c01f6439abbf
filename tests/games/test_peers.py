"""Players without names, against dense matrices, named players and reference values."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import diffgames as dg

PARAMS = {"Intercept": -0.5, "x": 1.0, "peers.x": 0.4, "rivals": -1.5}
LONG = dict(market="town", player="who", alike=True)


def people(seed=0):
    random, town = np.random.default_rng(seed), np.repeat(list("abcd"), [1, 4, 7, 3])
    columns = dict(town=town, who=100 + np.arange(15), x=random.normal(size=15))
    return pd.DataFrame(columns | {"y": np.arange(15) % 2}).sample(frac=1, random_state=seed)


def built(table=None, links=None, **options):
    table = people() if table is None else table
    return dg.Markets.from_table(table, "y ~ x", links=links, **LONG | options)


def linked(markets):
    return np.array(markets.peers.links.entries(markets.n_markets))


def acting(markets, form="share", params=PARAMS):
    game = dg.BayesianGame(dg.LinearPayoff(markets, rivals=form, peer_means=["x"]))
    return game.with_params(params).choice_probabilities(markets)[:, 0, 1]


def by_hand(table, matrix, form):
    x, found = table.x.to_numpy(), np.zeros(len(table))
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1e-300)
    for _ in range(3000):
        exposure = (shares if form == "share" else matrix) @ found
        found += 0.2 * (expit(-0.5 + x + 0.4 * shares @ x - 1.5 * exposure) - found)
    return found


@pytest.mark.parametrize(("seed", "form", "directed"), [(0, "share", True), (1, "count", False)])
def test_weighted_links_and_none_give_the_dense_equilibrium(seed, form, directed):
    table, random = people(seed), np.random.default_rng(seed)
    same = np.equal.outer(*[table.town.to_numpy()] * 2) & ~np.eye(15, dtype=bool)
    np.testing.assert_allclose(acting(built(table), form), by_hand(table, same, form), atol=1e-10)
    matrix = same * random.random((15, 15)) * (random.random((15, 15)) < 0.6)
    matrix = matrix if directed else np.triu(matrix) + np.triu(matrix).T
    first, second = np.tile(np.nonzero(matrix), 2)  # each twice, and both ways if not directed
    who = table.who.to_numpy()
    links = pd.DataFrame(dict(a=who[first], b=who[second], weight=matrix[first, second]))
    found = acting(built(table, links, directed=directed), form)
    np.testing.assert_allclose(found, by_hand(table, matrix, form), atol=1e-10)


def test_files_names_that_recur_and_periods_give_the_same_links(tmp_path):
    table, links = people(), pd.DataFrame(dict(a=[101, 102, 106], b=[102, 101, 109]))
    expected = linked(built(table, links))
    assert expected.shape == (2, 4)
    table = table.assign(who=table.who - table.groupby("town").who.transform("min"))
    (tmp_path / "links").write_text("a;b;town;tie;\n0;1;b;kin;\n04;1;c;work;\n")
    np.testing.assert_array_equal(linked(built(table, tmp_path / "links")), expected)
    with pytest.raises(dg.DataError, match="Add 'town' to the links"):
        built(table, dict(a=[0], b=[1]))
    panel = built(pd.concat([people().assign(t=t) for t in (1, 2)]), links, period="t")
    np.testing.assert_array_equal(linked(panel), np.c_[expected, expected + 15])
    assert len(np.unique(panel.clusters)) == 4 and len(np.unique(panel.peers.group)) == 8


def test_a_player_with_no_terms_is_no_peer_and_one_with_no_action_is():
    table, links = people(), dict(a=[101, 101], b=[102, 103])
    with pytest.warns(dg.DiffgamesWarning, match="1 of 15 players"):
        fewer = built(table.assign(x=table.x.mask(table.who == 103)), links)
    with pytest.warns(dg.DiffgamesWarning, match="still respond"):
        unseen = built(table.assign(y=table.y.mask(table.who == 103)), links)
    assert (fewer.n_markets, linked(fewer).shape[1]) == (14, 2)
    assert (unseen.n_markets, linked(unseen).shape[1], unseen.counts.sum()) == (15, 4, 14)


@pytest.mark.parametrize(
    ("links", "words"),
    [
        (dict(a=[101, 101], b=[102, 999]), "101 to 999, in row 2 of links=, names a player who is"),
        (dict(a=[101], b=[105]), "joins two markets"),
        (dict(a=[101], b=[101]), "to itself"),
        (dict(a=[101, 102], b=[102, 101], weight=[1, 2]), "another weight.*directed=True"),
        (dict(a=[101], b=[102], weight=[-1]), "negative"),
        (dict(a=[101], b=[102], strength=[2]), "Name a column of weights 'weight'"),
        ({"101": [101], "102": [103]}, "is a link. Put a row of column names"),
        (dict(a=[101]), "one column"),
    ],
)
def test_bad_links_are_named_with_a_remedy(links, words):
    with pytest.raises(dg.DataError, match=words):
        built(links=links)


def test_what_cannot_take_them_says_so(markets):
    peers = built()
    payoff = dg.LinearPayoff(peers)
    game, arrays = dg.BayesianGame(payoff), dict(alike=True, market=np.zeros(15))
    refused = {
        "alike=True": lambda: built(links=dict(a=[101], b=[102]), alike=False),
        "names no row": lambda: dg.Markets.from_arrays(
            peers.actions, peers.covariates, links=[[0, 15]], **arrays
        ),
        "np.argwhere": lambda: dg.Markets.from_arrays(
            peers.actions, peers.covariates, links=np.eye(15), **arrays
        ),
        "need them too": lambda: dg.Markets.from_table(
            people(), like=built(links=dict(a=[101], b=[102]))
        ),
        "'count' or 'share'": lambda: dg.LinearPayoff(peers, rivals="log"),
        "peer_means= needs": lambda: dg.LinearPayoff(markets, peer_means=["size"]),
        "dg.Mixture": lambda: dg.BayesianGame(payoff, market_effect=True),
        "LeastEquilibrium": lambda: dg.BayesianGame(payoff, selection=dg.LogitSelection()),
        "only a BayesianGame": lambda: dg.CompleteInformationGame(payoff).probabilities(peers),
        "rows are players": lambda: dg.SieveMinimumDistance(game),
        "Leave out outcome=": lambda: dg.MaximumLikelihood(game, outcome="count"),
        "one player among its peers": lambda: game.play(peers.market(0)),
        "ExcludedRegressors needs": lambda: dg.ExcludedRegressors(excluded="x").fit(peers),
        "inactive ones too": lambda: dg.States(peers),
        "have no names": lambda: peers.without("y"),
    }
    for words, attempt in refused.items():
        with pytest.raises(dg.DataError, match=words):
            attempt()


def test_the_least_and_greatest_equilibria_are_the_roots_of_a_market_of_like_players():
    table = people().assign(x=lambda own: 1.0 * (own.town == "d"))
    payoff = dg.LinearPayoff(markets := built(table), rivals="share")
    params, rules = (
        {"Intercept": -3.0, "x": 3.0, "rivals": 6.0},
        (dg.LeastEquilibrium(), dg.GreatestEquilibrium()),
    )
    games = [dg.BayesianGame(payoff, selection=rule).with_params(params) for rule in rules]
    low, high = (np.asarray(game.choice_probabilities(markets))[:, 0, 1] for game in games)
    several = table.town.isin(["b", "c"]).to_numpy()  # a is alone, and in d nearly all act
    np.testing.assert_array_equal(jax.jit(games[0].has_several)(markets), several)
    np.testing.assert_allclose(low[several], expit(6 * low[several] - 3), atol=1e-12)
    np.testing.assert_allclose(high, np.where(several, 1 - low, low), atol=1e-10)
    assert low[several].max() < 0.1


def test_every_market_is_solved_however_near_it_lies_to_the_end_of_an_equilibrium():
    edge = (1 - (1 - 4 / 6) ** 0.5) / 2  # where the reply to itself has a slope of 1
    gaps = np.outer([-1, 1], np.logspace(-9, -1, 17)).ravel().repeat(3)
    x = np.log(edge / (1 - edge)) - 6 * edge + gaps
    markets = dg.Markets.from_arrays(
        np.arange(102)[:, None] % 2,
        x[:, None, None],
        terms=["x"],
        alike=True,
        market=np.arange(102) // 3,
    )
    game = dg.BayesianGame(
        dg.LinearPayoff(markets, rivals="share"), selection=dg.LeastEquilibrium()
    )
    found = game.with_params({"x": 1.0, "rivals": 6.0}).choice_probabilities(markets)[:, 0, 1]
    np.testing.assert_allclose(found, expit(x + 6 * found), atol=1e-10)
    np.testing.assert_array_equal(found < edge, gaps < 0)


def test_the_nine_locations_have_the_reference_probabilities():
    truth, cells = dg.designs.locations().game, [1.0, 2.0, 0.5, 1.5, 3.0, 1.0, 0.2, 0.8, 2.5]
    table = pd.DataFrame({f"population_{k}": [x, k**2] for k, x in enumerate(cells, 1)}).iloc[
        [0] * 6
    ]
    others = pd.DataFrame(np.random.default_rng(0).random((10, 9)), columns=table.columns)
    table = pd.concat([table, others]).assign(
        acts=[0, 2, 5, 5, 9, 9, *range(10)], town=[0] * 6 + [1] * 10
    )
    markets = dg.Markets.from_table(
        table, "acts ~ population_{action}", market="town", alike=True, action_names=range(10)
    )
    expected = [262463, 56058, 102635, 38772, 72994, 189012, 43074, 31444, 36794, 166756]
    np.testing.assert_allclose(1e6 * truth.choice_probabilities(markets)[0, 0], expected, atol=0.6)
    value, slopes = jax.value_and_grad(
        lambda x: truth.with_vector(x).log_likelihood(markets)[:6].sum()
    )(truth.param_vector())
    assert value == pytest.approx(-10.528570, abs=1e-6)
    np.testing.assert_allclose(slopes, [0.3332, 2.9382, 0.9834, -0.2098], atol=6e-5)


def test_a_term_is_common_only_while_each_market_has_one_value():
    markets = built(people().assign(x=lambda own: own.town.map(ord)))
    assert markets.common == markets.with_term("x", lambda x: 2 * x).common == ("Intercept", "x")
    assert markets.with_term("x", lambda x: x.at[0].add(1)).common == ("Intercept",)
    assert built().common == ("Intercept",)
