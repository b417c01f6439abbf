"""Effects across actions, terms that vary by action, and actions with labels."""

import jax
import numpy as np
import pandas as pd
import pytest

import diffgames as dg

NAMES = ["out", "low", "high"]
FORMULA = "{player} ~ size + log(rent_{action}) + size:cost_{player}_{action}"


def table(n=30):
    random = np.random.default_rng(0)
    own = [f"cost_{player}_{action}" for player in "ABC" for action in NAMES[1:]]
    columns = {name: random.uniform(1, 2, n) for name in ["size", "rent_low", "rent_high", *own]}
    return pd.DataFrame(columns | {player: random.choice(NAMES, n) for player in "ABC"})


@pytest.fixture(scope="module")
def labelled():
    return dg.Markets.from_table(table(), FORMULA, players=list("ABC"), action_names=NAMES)


@pytest.mark.parametrize("form", ["count", "share", "each"])
def test_a_payoff_is_the_sum_that_its_names_spell(labelled, form):
    shared = ["Intercept", "size", "log(rent)", "size:cost", "rivals"]
    payoff = dg.LinearPayoff(labelled, shared, form, generic=["size"])
    random, row = np.random.default_rng(1), table().iloc[0]
    p = dict(zip(payoff.names, random.normal(size=len(payoff.names)), strict=True))
    actions, expected = {"A": 2, "B": 1, "C": 2}, []
    for who, k in actions.items():
        own = p[f"Intercept[{k}]"] + p["size"] * row["size"]
        own += p["log(rent)"] * np.log(row[f"rent_{NAMES[k]}"])
        own += p["size:cost"] * row["size"] * row[f"cost_{who}_{NAMES[k]}"]
        for rival in set(actions) - {who}:
            stem = f"rivals[{rival}]" if form == "each" else "rivals"
            pair = f"[{k}]" if actions[rival] == k else f"[{k},{actions[rival]}]"
            own += p[stem + pair] / (1 + (form == "share"))
        expected.append(own)
    found = payoff.with_params(p).realised(labelled.market(0), np.array([*actions.values()]))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert labelled.actions[:, 0].tolist() == [NAMES.index(label) for label in table().A]


def test_matrices_and_the_same_action_alone_are_cases_of_all_pairs_and_the_bound_is_tight(labelled):
    def built(across, params):
        return dg.LinearPayoff(labelled, ["rivals"], across=across).with_params(params)

    market, matrices = labelled.market(0), {"same": np.eye(2), "up": [[0, 1], [0, 0]]}
    same = {"rivals[1]": -1.0, "rivals[2]": -1.0}
    pairs = built(True, same | {"rivals[1,2]": 0.5})
    other = built(matrices, {"rivals[same]": -1.0, "rivals[up]": 0.5})
    tables = jax.jit(lambda *each: [x.table(market) for x in each])
    found = tables(pairs, other, built(True, same), built(False, same))
    np.testing.assert_allclose(found[::2], found[1::2], atol=1e-12)
    brute = jax.jit(dg.AbstractPayoff.cross_effect_bounds)(pairs, market)
    np.testing.assert_allclose(pairs.cross_effect_bounds(market), brute)


def test_bad_input(labelled):
    def read(formula=FORMULA, **options):
        options = {"players": list("ABC"), "action_names": NAMES} | options
        return dg.Markets.from_table(table(), formula, **options)

    many = dg.Markets.from_arrays(np.arange(10).reshape(5, 2) % 5, np.ones((5, 2, 1)))
    refused = {
        r"'A' is 'high' in row 2, and action_names= lists only": lambda: read(
            "{player} ~ size", action_names=NAMES[:2]
        ),
        "each once": lambda: read(action_names=["out", "out"]),
        "needs the actions' labels": lambda: read(action_names=None),
        "scaled or coded apart": lambda: read("{player} ~ scale(rent_{action})"),
        r"has shape \[3, 3\].*Leave out action 0": lambda: dg.LinearPayoff(
            labelled, across={"same": np.eye(3)}
        ),
        "Leave out across=": lambda: dg.LinearPayoff(labelled, across=True, quantity=True),
        "With 5 actions, say which": lambda: dg.LinearPayoff(many),
    }
    for words, attempt in refused.items():
        with pytest.raises(dg.DataError, match=words):
            attempt()
