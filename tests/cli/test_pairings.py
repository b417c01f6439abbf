import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.cli import models

FORMULAS = ["A ~ size + cost_a", "B ~ size + cost_b"]
EXACT = {"likelihood": dg.MaximumLikelihood, "gmm": dg.GMM, "smd": dg.SieveMinimumDistance}
SIMULATED = {"msm": dg.SimulatedMoments, "msl": dg.SimulatedLikelihood}
BELIEFS = {"two-step": dg.PseudoLikelihood, "npl": dg.PseudoLikelihood}
BELIEFS["epl"] = dg.EfficientPseudoLikelihood
WORKING = {
    "bayesian": (dg.BayesianGame, {None: dg.MaximumLikelihood} | EXACT | BELIEFS),
    "complete": (dg.CompleteInformationGame, {None: dg.SimulatedMoments} | EXACT | SIMULATED),
    "sequential": (dg.SequentialGame, {None: dg.MaximumLikelihood} | EXACT),
    "incumbent": (dg.IncumbentGame, {None: dg.GMM, "gmm": dg.GMM}),
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(400, 3)), columns=["size", "cost_a", "cost_b"])
    table[["A", "B"]] = random.integers(0, 2, (400, 2))
    table["entrants"], table["share"] = random.integers(0, 4, 400), random.uniform(0.1, 0.9, 400)
    path = tmp_path_factory.mktemp("pairings") / "markets.csv"
    table.to_csv(path, index=False)
    return str(path)


@pytest.mark.parametrize("game", WORKING)
@pytest.mark.parametrize("method", [None, *EXACT, *SIMULATED, *BELIEFS])
def test_a_pairing_is_built_or_refused_with_one_that_works(file, game, method):
    flags, formulas = {"game": game, "estimator": method}, FORMULAS
    if game == "incumbent":
        flags, formulas = flags | {"share": "share", "potential": "3"}, ["entrants ~ size"]
    kind, working = WORKING[game]
    if method in working:
        estimator, _ = models.build(file, formulas, flags)
        assert type(estimator) is working[method] and type(estimator.game) is kind
    else:
        with pytest.raises(dg.DataError, match=f"Use {working[None].__name__}"):
            models.build(file, formulas, flags)


@pytest.mark.parametrize(
    ("method", "flag", "kind"),
    [("pairwise", "unit", dg.PairwiseDifference), ("excluded", "excluded", dg.ExcludedRegressors)],
)
def test_estimators_without_a_game_take_a_term_per_player(file, method, flag, kind):
    flags = {"estimator": method, flag: "cost_a,cost_b"}
    assert type(models.build(file, FORMULAS, flags)[0]) is kind
    with pytest.raises(dg.DataError, match="takes no game"):
        models.build(file, FORMULAS, flags | {"game": "complete"})


def test_the_flags_of_pure_equilibria(file):
    flags = dict(game="complete", pure=True, shock="logistic", rivals="log", outcome="count")
    estimator, _ = models.build(file, FORMULAS, flags | {"priority": "B,A"})
    game = estimator.game
    assert (estimator.outcome, game.pure, game.payoff.rivals) == ("count", True, "log")
    assert game.selection.players == ("B", "A") and type(game.shock) is dg.Logistic
    estimator, _ = models.build(file, FORMULAS, flags | {"most_profitable": True})
    assert type(estimator.game.selection) is dg.MostProfitable


def test_the_flags_of_a_dynamic_game(tmp_path):
    random, file, moves = np.random.default_rng(0), tmp_path / "panel.csv", tmp_path / "moves.csv"
    table = pd.DataFrame(random.integers(2, size=(60, 3)), columns=["A", "B", "size"])
    table.assign(town=np.arange(60) // 3, year=np.arange(60) % 3).to_csv(file, index=False)
    moves.write_text("from,to_0,to_1,to_2\n0,3,1,0\n1,1,1,2\n2,0,0,5\n")
    flags = dict(game="dynamic", market="town", period="year", moving="size", values="size=0:1:2")
    flags |= dict(transition=str(moves), entry="each", scrap=0.5, estimator="epl")
    with pytest.raises(dg.DataError, match="--discount"):
        models.build(str(file), ["A ~ size", "B ~ size"], flags)
    estimator, panel = models.build(str(file), ["A ~ size", "B ~ size"], flags | {"discount": 0.0})
    assert (
        type(estimator) is dg.EfficientPseudoLikelihood and np.sum(panel.previous[:, 0] >= 0) == 40
    )
    assert estimator.game.param_names()[-2:] == ("A.entry", "B.entry")
    expected = [[0.75, 0.25, 0], [0.25, 0.25, 0.5], [0, 0, 1]]
    np.testing.assert_allclose(estimator.game.states.transition[0], expected)


def test_the_flags_of_positions_and_like_firms(tmp_path):
    random, file, moves = np.random.default_rng(0), tmp_path / "panel.csv", tmp_path / "moves.csv"
    table = pd.DataFrame(
        random.integers([3, 3, 2, 2], size=(90, 4)), columns=[*"AB", "size", "cost"]
    )
    table.assign(town=np.arange(90) // 3, year=np.arange(90) % 3).to_csv(file, index=False)
    rows = [(a, b, k, 1 + a, 1 + 3 * b + k) for k in (1, 0) for b in range(3) for a in range(3)]
    pd.DataFrame(rows, columns=[*"ab", "from", "to_0", "to_1"]).to_csv(moves, index=False)
    flags = dict(game="dynamic", market="town", period="year", players="A,B", discount=0.9)
    flags |= dict(moving="size,cost", quantity=True)

    def game(**more):
        return models.build(str(file), ["{player} ~ size + cost"], flags | more)[0].game

    own = game(independent=f"size={moves},cost", no_last_actions=True)
    staying = np.asarray(own.states.transition)[:, 0, :2].sum(1)
    np.testing.assert_allclose(staying, [(1 + a) / (2 + a + 3 * b) for a, b in np.ndindex(3, 3)])
    assert own.states.n_states == 4 and own.param_names()[-1] == "transition.cost[1,1]"
    like = game(alike=True, moves="step", exit="final", estimate="discount,scrap")
    assert like.param_names()[3:8] == ("square", "rivals", "entry", "discount", "scrap")
    assert (like.final, like.moves[0], like.states.n_states) == (True, (True, True, False), 36)


def test_the_flags_of_hidden_types(tmp_path):
    random, file = np.random.default_rng(0), tmp_path / "panel.csv"
    table = pd.DataFrame(random.integers(2, size=(60, 4)), columns=[*"AB", "size", "south"])
    table.assign(town=np.arange(60) // 3, year=np.arange(60) % 3).to_csv(file, index=False)

    def names(**flags):
        flags |= dict(market="town", period="year", players="A,B", shared="size,rivals")
        return models.build(str(file), ["{player} ~ size"], flags)[0].game.param_names()[4:]

    assert names(types="2", types_by="south") == ("shift", "odds.Intercept", "odds.south")
    assert names(types="normal", varying="size", nodes=9) == ("sd.size",)
    dynamic = dict(game="dynamic", discount=0.9, moving="size")
    assert names(types="0,1,2", stay=0.7, **dynamic)[1:4] == ("shift", "stay", "transition[0,0]")
    for flags, words in [({"types": "two"}, "Write --types"), ({"stay": 0.7}, "no meaning")]:
        with pytest.raises(dg.DataError, match=words):
            names(**flags)
