"""A saved fit holds nothing per market, and still does what needs none."""

import numpy as np
import pytest

import diffgames as dg
from diffgames.results import archive, storage

pytestmark = pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")


def saved(fit, tmp_path, **options):
    fit.save(tmp_path / "fit", **options)
    return dg.load(tmp_path / "fit")


def test_no_array_has_a_row_for_each_market_unless_it_is_asked_for(fit, markets, tmp_path):
    loaded = saved(fit, tmp_path)
    assert (
        max(x.size for x in archive.read(tmp_path / "fit", "fit", storage.VERSION)[1].values())
        < 100
    )
    assert loaded.influence is None and loaded.used is None
    assert str(loaded) == str(fit) and str(dg.table(loaded)) == str(dg.table(fit))
    found, expected = (dg.counterfactual(x, markets, markets.without("A")) for x in (loaded, fit))
    assert str(found) == str(expected)
    np.testing.assert_array_equal(saved(fit, tmp_path, with_data=True).influence, fit.influence)


@pytest.mark.slow
def test_loaded_fits_are_compared_as_fresh_ones_are(fit, game, design, markets, tmp_path):
    apart = dg.MaximumLikelihood(game, fixed={"rivals": 0.0})
    first, loaded = apart.fit(markets), saved(fit, tmp_path)
    for test, more in ((dg.likelihood_ratio_test, ()), (dg.vuong_test, (markets,))):
        found, expected = test(saved(first, tmp_path), loaded, *more), test(first, fit, *more)
        assert found.p_value == pytest.approx(float(expected.p_value), rel=1e-5)
    with pytest.raises(dg.DataError, match="different markets"):
        dg.likelihood_ratio_test(saved(apart.fit(design.draw(1, 400)), tmp_path), loaded)


@pytest.mark.slow
def test_a_digest_tells_which_markets_were_set_aside(game, markets, tmp_path):
    first, second = (
        saved(dg.MaximumLikelihood(game, where=np.arange(400) != k).fit(markets), tmp_path)
        for k in (0, 1)
    )
    assert "399" in str(dg.table(first))
    with pytest.raises(dg.DataError, match="set different markets aside"):
        dg.vuong_test(first, second, markets)
    with pytest.raises(dg.DataError, match="with_data=True"):
        dg.vuong_test(first, first, markets)


@pytest.mark.slow
def test_a_semiparametric_fit_keeps_its_law_on_a_grid(tmp_path):
    markets = dg.designs.pairwise_1b().draw(0, 400)
    fit = dg.PairwiseDifference(unit="w").fit(markets)
    loaded = saved(fit, tmp_path)
    found, expected = (dg.shock_law(each, "B", level=0.9) for each in (loaded, fit))
    for part in ("costs", "probabilities", "low", "high"):
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part))
    with pytest.raises(dg.DataError, match="Fit them again, or save the fit with with_data=True"):
        dg.specification_test(loaded, markets, key=0)
    whole = saved(fit, tmp_path, with_data=True)
    np.testing.assert_array_equal(whole.details.sample.chosen, fit.details.sample.chosen)
