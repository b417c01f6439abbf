"""A fitted game's probabilities as data frames."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from diffgames.data import Markets
from diffgames.data.markets import built_from
from diffgames.games import hooks, lagged, possible
from diffgames.inputs import DataError, require_known, warn

if TYPE_CHECKING:
    import pandas as pd

    from diffgames.games import AbstractGame
    from diffgames.games.hidden.game import Mixture
    from diffgames.results import Fit


def _prepared(fit: Fit, markets: Markets, needs_actions: bool = True) -> Markets:
    if getattr(fit, "game", None) is None:
        raise DataError(
            "This fit holds no game to predict from. If it was saved with classes of your own, use "
            "dg.load(path, classes=[...]); otherwise use an estimator that takes a game."
        )
    if not fit.converged:
        warn(f"The fit did not converge, so these are only its last point's. {fit.message}")
    if not isinstance(markets, Markets):
        markets = built_from(markets, None, {}, "drop", fit, {}, needs_actions)
    return lagged.only(fit.game, markets)


def _by_profile(
    game: AbstractGame, markets: Markets
) -> tuple[Float[np.ndarray, "markets profiles"], pd.Index]:
    import pandas as pd

    chances = np.asarray(game.probabilities(markets))
    profiles = itertools.product(*map(range, chances.shape[1:]))
    names = pd.MultiIndex.from_tuples(list(profiles), names=markets.players)
    return chances.reshape(len(chances), -1), names


def _posterior(game: Mixture, markets: Markets) -> pd.DataFrame:
    """Types are numbered from 1. A normal type's nodes are labelled by what they add."""
    import pandas as pd

    types, values = game.types, np.asarray(game.type_probabilities(markets))
    names = pd.Index([f"type[{k + 1}]" for k in range(types.size)])
    if types.nodes is not None:
        names = pd.MultiIndex.from_arrays(np.asarray(types.values).T, names=types.shift_names())
        names = names.get_level_values(0) if names.nlevels == 1 else names
    return pd.DataFrame(values, markets.labels and markets.labels.index(), names)


def _several(
    game: AbstractGame, markets: Markets, consequence: str
) -> Bool[np.ndarray, " markets"]:
    """The markets about which a game with no rule says nothing, after a warning of their number."""
    several = np.asarray(possible.undecided(game, markets))
    if count := several.sum():
        warn(
            f"{count} of {markets.n_markets} markets have several equilibria and no selection rule "
            f"was named, so {consequence}. fit.game.equilibria(markets) lists them."
        )
    return several


def comparable_mass(game: AbstractGame, markets: Markets) -> Float[np.ndarray, " markets"]:
    """Each market's mass, or 0 if the game predicts nothing to compare with what happened there."""
    return np.asarray(markets.mass) * ~_several(game, markets, "they are left out")


def predict(fit: Fit, markets: Markets, of: str) -> pd.DataFrame:
    """`Fit.predict`."""
    import pandas as pd

    require_known("value of of=", [of], ["players", "profiles", "counts", "types"])
    # The incumbent's game, which has moments of its own, reads quality from what happened.
    reads = fit.game is not None and fit.game.offers("moment_conditions")
    reads |= fit.game is not None and fit.game.offers("hidden_types") and fit.game.is_dynamic
    markets, game = _prepared(fit, markets, reads or of == "types"), fit.game
    if of == "types":
        return _posterior(game.hidden_types().game, markets)
    if of == "profiles":
        values, names = _by_profile(game, markets)
    elif of == "counts" or (game.offers("outcome_names") and markets.peers is None):
        values = np.asarray(game.count_probabilities(markets))
        names = [f"count[{k}]" for k in range(values.shape[1])]
    else:
        each = np.asarray(game.choice_probabilities(markets))[:, :, 1:]
        ends = [f"[{a + 1}]" for a in range(each.shape[2])] if each.shape[2] > 1 else [""]
        values = each.reshape(len(each), -1)
        names = [player + end for player in markets.players for end in ends]
    several = _several(game, markets, "their predictions are NaN")
    values = np.where(several[:, None], np.nan, values)
    frame = pd.DataFrame(values, markets.labels and markets.labels.index(), names)
    frame.attrs["several_equilibria"] = int(several.sum())
    return frame


def outcome_table(fit: Fit, markets: Markets) -> pd.DataFrame:
    """A data frame of how often each profile of actions was `observed`, and is `predicted`.

    Markets count by their weights and counts. With no rule, those with several equilibria do not.

    >>> outcomes = dg.outcome_table(fit, markets)
    >>> outcomes.index.names, outcomes.sum().round().to_dict()
    (FrozenList(['A', 'B']), {'observed': 400.0, 'predicted': 400.0})
    """
    import pandas as pd

    markets = _prepared(fit, markets)
    (chances, names), mass = _by_profile(fit.game, markets), comparable_mass(fit.game, markets)
    observed = np.asarray(hooks.happened(markets.rows(), len(names))) @ mass
    return pd.DataFrame(
        dict(observed=observed, predicted=mass[mass > 0] @ chances[mass > 0]), names
    )
