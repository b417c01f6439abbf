"""One fit by every game and estimator, which must come near the truth and save no rows."""

import inspect

import numpy as np
import pytest

import diffgames as dg
from diffgames.estimators.estimator import AbstractEstimator
from tests.fits import EVERY


@pytest.mark.usefixtures("release_after_test")
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
@pytest.mark.parametrize("name", EVERY)
def test_it_converges_within_four_errors_of_the_truth(name, tmp_path):
    estimator, markets, truth = EVERY[name].build()
    fit = estimator.fit(markets, 7)
    assert fit.converged, fit.message
    free = [name for name in fit.names if name not in (*fit.fixed, *fit.hidden)]
    assert np.all([fit.std_error(name) > 0 for name in free])
    known = [name for name in free if name in truth]
    assert bool(known) == bool(truth)
    assert not [name for name in known if abs(fit[name] - truth[name]) > 4 * fit.std_error(name)]

    fit.save(tmp_path / "fit")
    with np.load(tmp_path / "fit") as arrays:
        assert not [name for name in arrays if markets.n_markets in arrays[name].shape]
    assert str(dg.load(tmp_path / "fit")) == str(fit)


def test_no_game_or_estimator_is_left_out():
    public = [getattr(module, name) for module in (dg, dg.auctions) for name in module.__all__]
    kinds = {
        kind
        for kind in public
        if inspect.isclass(kind) and issubclass(kind, dg.AbstractGame | AbstractEstimator)
    }
    estimators = [example.build()[0] for example in EVERY.values()]
    fitted = {type(part) for each in estimators for part in (each, getattr(each, "game", None))}
    assert kinds - fitted == {dg.AbstractGame}
