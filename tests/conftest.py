import os
from pathlib import Path

import pytest

import diffgames as dg


@pytest.fixture(scope="session")
def reference():
    """The folder that holds `data/` and `games/`."""
    folder = os.environ.get("DIFFGAMES_REFERENCE")
    if not folder:
        stop = pytest.fail if os.environ.get("DIFFGAMES_TEST_GPU") else pytest.skip
        stop("Set DIFFGAMES_REFERENCE to the folder with the reference data/ and games/.")
    return Path(folder)


@pytest.fixture(scope="session")
def design():
    return dg.designs.two_player_entry()


@pytest.fixture(scope="session")
def markets(design):
    return design.draw(0, 400)


@pytest.fixture(scope="session")
def game(markets):
    return dg.BayesianGame(dg.LinearPayoff(markets, shared=["size", "cost", "rivals"]))


@pytest.fixture(scope="session")
def fit(game, markets):
    return dg.MaximumLikelihood(game).fit(markets)
