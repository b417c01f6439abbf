"""A test between two fits knows their samples and their nesting."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.numerics import spans

pytestmark = pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
E = pd.DataFrame(
    {
        "y": [0, 0, 0, 1, 0, 1, 1, 1, 0, 1],
        "n": [0, 1, 0, 2, 1, 3, 2, 3, 1, 0],
        "x": [1, 5, 2, 3, 4, 2, 6, 4, 3, 1],
        "z": [0, 1, 0, 1, 2, 3, 1, 2, 1, 0],
        "w": [1, 0, 0, 1, 1, 0, 0, 1, 0, 1],
    }
)


def fitted(formula, table=E, most=None, shock=None, **options):
    markets = dg.Markets.from_table(table, formula)
    game = (
        dg.SymmetricEntryGame(markets, most)
        if most
        else dg.BayesianGame(dg.LinearPayoff(markets), shock)
    )
    return dg.MaximumLikelihood(game, **options).fit(markets), markets


@pytest.mark.slow
def test_likelihoods_of_different_outcomes_are_refused():
    (three, markets), (two, _) = (fitted("n ~ x + z", most=most) for most in (3, 2))
    with pytest.raises(dg.DataError, match="same most="):
        dg.vuong_test(two, three, markets)
    with pytest.raises(dg.DataError, match="same most="):
        dg.likelihood_ratio_test(fitted("n ~ 1", most=3)[0], two)
    assert dg.likelihood_ratio_test(fitted("n ~ 1", most=3)[0], three).degrees_of_freedom == 2


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda t: t, lambda t: t.to_dict("list")])
def test_other_rows_are_refused_although_their_actions_agree(form):
    small, large = fitted("y ~ x", form(E.drop(0)))[0], fitted("y ~ x + z", form(E.drop(1)))[0]
    with pytest.raises(dg.DataError, match=r"different markets|rows differ"):
        dg.likelihood_ratio_test(small, large)
    blank = E.assign(x=E.x.mask(E.index == 0), z=E.z.mask(E.index == 1))
    (first, own), (second, other) = (fitted(f"y ~ {term}", form(blank)) for term in "xz")
    with pytest.raises(dg.DataError, match="different markets"):
        dg.vuong_test(first, second, (own, other))
    # The same rows pass, whether or not they were numbered anew.
    small = fitted("y ~ x", E.drop(1).reset_index(drop=True))[0]
    assert dg.likelihood_ratio_test(small, large).p_value < 1


@pytest.mark.slow
def test_only_what_is_provably_not_nested_is_refused():
    small = fitted("y ~ x")[0]
    for other in (fitted("y ~ z + w"), fitted("y ~ x + z", shock=dg.Normal())):
        with pytest.raises(dg.DataError, match="vuong_test"):
            dg.likelihood_ratio_test(small, other[0])
    named, renamed = (fitted(formula)[0] for formula in ("y ~ x + z", "y ~ I(x + z) + I(x - z)"))
    expected = dg.likelihood_ratio_test(small, named).statistic
    assert dg.likelihood_ratio_test(small, renamed).statistic == pytest.approx(expected)
    held = fitted("y ~ x + w", fixed={"y.w": 0.0})[0]
    assert dg.likelihood_ratio_test(held, named).statistic == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(10))
def test_a_span_is_outside_another_only_if_it_is(seed):
    random = np.random.default_rng(seed)
    n, size = random.choice([12, 200, 3000]), random.integers(2, 7)
    full = random.normal(size=(n, 1, size)) * 10.0 ** random.integers(-3, 4, size)
    inside = full @ random.normal(size=(size, 1))
    outside = inside + inside.std() * random.normal(size=inside.shape)
    outer, *inner = (
        spans.digest(x, np.ones(x.shape[1:], bool), np.ones(n, bool))
        for x in (full, inside, outside)
    )
    assert [spans.lies_outside(each, outer) for each in inner] == [False, True]
