"""Dynamic games. Each market is seen for one period, drawn from the stationary distribution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.likelihood.efficient import EfficientPseudoLikelihood
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments.designs.design import Design, Sampler
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.dynamic.states import States
from diffgames.inputs import limits, require_count, require_known
from diffgames.payoffs import LinearPayoff
from diffgames.shocks import Normal

SLOTS = {"i": 4, "ii": 3, "iii": 2}  # of five; the other two swap the firms


def unentered(
    firms: int, positions: int = 2, alike: bool = False, **terms: np.ndarray | float
) -> Markets:
    """Markets with these common terms, in which nobody acts or has acted."""
    values = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, terms.values())))
    nobody = np.zeros((len(values), firms), int)
    return Markets.from_arrays(
        nobody,
        np.repeat(values[:, None], firms, axis=1),
        players=[str(k + 1) for k in range(firms)],
        terms=[*terms],
        common=[*terms],
        n_actions=positions,
        previous=nobody,
        alike=alike,
    )


def _steps(size: int) -> np.ndarray:
    """A chain that moves a step each way with probability 0.2."""
    moves = 0.2 * (np.eye(size, k=1) + np.eye(size, k=-1))
    return moves + np.diag(1 - moves.sum(1))


def _in_the_long_run(game: DynamicGame, like: Markets) -> Sampler:
    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        every = game.every_state(like, None)
        drawn = jax.random.choice(key, every.n_markets, (n_markets,), p=game.stationary_law(every))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[drawn] if leaf.ndim else leaf, every)

    return sampler


@functools.cache
def dynamic_entry(entry: float = -1.0, rivals: float = -1.0, firms: int = 5) -> Design:
    """Aguirregabiria and Mira's (2007) firms, with intercepts from -1.9 up in steps of 0.1.

    A market's `size` runs from 1 to 5, and moves a step each way with probability 0.2. Rivals enter
    as the log of 1 plus their count, and the discount is 0.95.

    >>> dg.designs.dynamic_entry(firms=2).params
    {'1.Intercept': -1.9, '2.Intercept': -1.8, 'size': 1.0, 'rivals': -1.0, 'entry': -1.0}
    """
    require_count("firms", firms, 2, most=limits.COPIES)
    like = unentered(firms, Intercept=1.0, size=np.arange(1.0, 6.0))
    states = States(like, ["size"], _steps(5))
    blank = DynamicGame(LinearPayoff(like, ["size", "rivals"], rivals="log"), states, 0.95)
    truth = {f"{firm}.Intercept": (k - 19) / 10 for k, firm in enumerate(like.players)}
    game = blank.with_params(truth | {"size": 1.0, "rivals": rivals, "entry": entry})
    return Design(_in_the_long_run(game, like), game, estimator=MaximumLikelihood(blank))


@functools.cache
def dynamic_duopoly(equilibrium: str = "i") -> Design:
    """Pesendorfer and Schmidt-Dengler's (2008) two firms, in one of their equilibria.

    Best replies lead away from "ii" and "iii".

    >>> dg.designs.dynamic_duopoly("ii").params
    {'Intercept': 1.2, 'rivals': -2.4, 'entry': -0.2}
    """
    require_known("equilibrium", [equilibrium], SLOTS)
    like = unentered(2, Intercept=1.0)
    payoff = LinearPayoff(like, ["Intercept", "rivals"])
    blank = DynamicGame(payoff, States(like), 0.9, Normal(), scrap=0.1)
    game = blank.with_params({"Intercept": 1.2, "rivals": -2.4, "entry": -0.2})
    game = game.with_equilibrium(like, SLOTS[equilibrium])
    return Design(_in_the_long_run(game, like), game, estimator=EfficientPseudoLikelihood(blank))


@functools.cache
def dynamic_stores() -> Design:
    """Two chains with up to two stores each, which open or close at most one in a period.

    A market's `size` runs from 1 to 3, and the discount is 0.9.

    >>> list(dg.designs.dynamic_stores().params)
    ['1.Intercept', '2.Intercept', 'size', 'square', 'rivals', 'entry']
    """
    like = unentered(2, 3, Intercept=1.0, size=np.arange(1.0, 4.0))
    states = States(like, ["size"], _steps(3))
    payoff = LinearPayoff(like, ["size", "square", "rivals"], quantity=True)
    blank = DynamicGame(payoff, states, 0.9, moves="step")
    game = blank.with_vector(np.array([-0.2, 0.0, 0.6, -0.3, -0.4, -1.5]))
    return Design(_in_the_long_run(game, like), game, estimator=EfficientPseudoLikelihood(blank))


@functools.cache
def dynamic_like_firms(firms: int = 6) -> Design:
    """Arcidiacono and Miller's (2011) like firms, whose exit is final, with `demand` observed.

    A market's `x` is fixed, from 0 to 9. Their shocks have Euler's constant as their mean, which
    here is in the intercept. With other than six firms, all rivals together weigh the same.

    >>> round(dg.designs.dynamic_like_firms().params["Intercept"], 5)
    0.51949
    """
    require_count("firms", firms, 2, most=limits.PLAYERS)
    like = unentered(firms, alike=True, Intercept=1.0, x=np.arange(10.0), demand=np.arange(10) % 5)
    states = States(like, ["demand"], 0.075 + 0.625 * np.eye(5))
    blank = DynamicGame(LinearPayoff(like), states, 0.9, exit="final")
    game = blank.with_vector(np.array([0.9 * np.euler_gamma, -0.05, 0.25, -1 / (firms - 1), -1.5]))
    return Design(_in_the_long_run(game, like), game, estimator=EfficientPseudoLikelihood(blank))
