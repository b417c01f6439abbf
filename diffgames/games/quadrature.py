"""Rules that integrate a normal effect or type out, and the check that a rule is fine enough."""

from __future__ import annotations

import functools
import itertools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffgames.data import Markets
from diffgames.games.notes import Note
from diffgames.inputs import limits
from diffgames.numerics import Status
from diffgames.parameters import replaced

if TYPE_CHECKING:
    from diffgames.games.bayesian.game import BayesianGame
    from diffgames.games.complete.game import CompleteInformationGame
    from diffgames.games.hidden.types import Types
    from diffgames.games.hooks import Hooks

    HasNodes = BayesianGame | CompleteInformationGame | Types

Rule = tuple[Float[Array, "nodes *markets"], Float[Array, "nodes *markets"]]

COARSE = 0.01  # in the log-likelihood
NEGLIGIBLE = 1e-6  # in a probability
FEWEST_ADAPTED = 16  # a shorter rule has no nodes to spare
NOTES = (
    Note(
        "Doubling the quadrature's nodes moves the log-likelihood by {quadrature_error}",
        when="quadrature_error",
    ),
    Note(
        "The quadrature is too coarse at this estimate: twice the nodes move the log-likelihood "
        "by {quadrature_error}. Raise nodes=, or leave it unset, and a fit outside jit and vmap "
        "does so itself. If the most are too few, use a rule for selection under which play does "
        "not jump, bound a market effect that runs off, or give a mixture a number of types.",
        when="coarse_quadrature",
        fails=Status.TOO_COARSE,
    ),
)


def hermite(nodes: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """The Gauss-Hermite points and weights for a standard normal."""
    from scipy.special import roots_hermitenorm  # NumPy's overflows past 370 nodes

    points, weights = roots_hermitenorm(nodes)
    return points, weights / weights.sum()


@functools.cache
def even(nodes: int, dimensions: int) -> Float[np.ndarray, "points dimensions"]:
    """The trapezoid rule's points within a ball. A market's many periods make its likelihood sharp,
    and for that even spacing beats Gauss and Hermite's. More nodes are closer and reach further."""
    reach = 1.1 * nodes**0.5
    points = np.array(list(itertools.product(np.linspace(-reach, reach, nodes), repeat=dimensions)))
    return points[np.linalg.norm(points, axis=1) <= reach * (1 + 1e-9)]


def adapted(
    nodes: int,
    deviation: Float[Array, ""],
    gains: Float[Array, "choices *markets"],
    available: Bool[Array, "choices *markets"],
) -> Rule:
    """Values of the effect and their weights, crowded where it tips a market's players.

    This is the trapezoid rule in t for a standard normal `centre + scale * sinh(t)`. It moves
    smoothly with the mean `gains` from acting, so the likelihood stays smooth.
    """
    share = available / jnp.maximum(available.sum(0, keepdims=True), 1).astype(gains.dtype)
    mean = jnp.sum(share * gains, axis=0)
    spread = 1 + 2 * jnp.sum(share * (gains - mean[None]) ** 2, axis=0)
    total = deviation**2 + spread
    centre, scale = 3 * jnp.tanh(-mean * deviation / total / 3), jnp.sqrt(spread / total)
    reach = min(1.2 * nodes**0.5, 9.0)
    low, high = (jnp.arcsinh((end - centre) / scale)[None] for end in (-reach, reach))
    steps = ((np.arange(nodes) + 0.5) / nodes).reshape(nodes, *[1] * mean.ndim)
    grown = jnp.exp(low + (high - low) * steps.astype(gains.dtype))
    points = centre[None] + scale[None] * (grown - 1 / grown) / 2
    weights = (grown + 1 / grown) * jnp.exp(-(points**2) / 2)
    return deviation * points, weights / weights.sum(0, keepdims=True)


def rule_of(
    game: BayesianGame | CompleteInformationGame,
    gains: Float[Array, "choices *markets"],
    available: Bool[Array, "choices *markets"],
) -> Rule:
    """Values of a game's market effect and their weights, given the gains at even odds."""
    deviation = jnp.asarray(game.market_effect)
    if game.quadrature == "adaptive" and game.nodes >= FEWEST_ADAPTED:
        return adapted(game.nodes, deviation, gains, available)
    shape = (game.nodes, *[1] * (gains.ndim - 1))
    points, weights = (jnp.reshape(x, shape) for x in hermite(game.nodes))
    return deviation * points, weights


def shortened(rule: Rule, deviation: Float[Array, ""], players: int) -> Rule:
    """One market's rule, or for a small effect a Gauss-Hermite rule of an eighth to half its size,
    filled up with weights of 0.

    A product of so many players' probabilities is at sharpest a normal density of variance
    1 / players. For that, each node multiplies the error by `rate`.
    """
    nodes, sharpness = len(rule[0]), players * deviation**2
    rate = sharpness / (2 + sharpness)
    for size in filter(None, (nodes // 2, nodes // 4, nodes // 8)):
        points, weights = (np.pad(each, (0, nodes - size)) for each in hermite(size))
        fine = rate**size < NEGLIGIBLE
        rule = jnp.where(fine, deviation * points, rule[0]), jnp.where(fine, weights, rule[1])
    return rule


def doubled(game: CompleteInformationGame) -> CompleteInformationGame:
    """The game with twice its nodes."""
    return replaced(game, nodes=2 * game.nodes)


def more_nodes(part: HasNodes, most: int = limits.NODES) -> int | None:
    """The next size of a rule, if the user left it unset and that is within the limit."""
    more = part.nodes and 2 * part.nodes + part.nodes % 2
    return more if more and more <= most and not part.nodes_given else None


def finer_sizes(part: HasNodes, *most: int) -> dict[str, dict[str, object]]:
    """The same, as a fit's refinement reads it."""
    return {"coarse_quadrature": {"nodes": more}} if (more := more_nodes(part, *most)) else {}


def check(game: Hooks, finer: Hooks, markets: Markets, among: ArrayLike = True) -> dict[str, Array]:
    """The diagnostics behind `NOTES`: how far the log-likelihood moves under a finer rule."""
    mass = markets.mass * among
    own, fine = (
        mass @ jnp.where(mass > 0, x.unit_log_likelihoods(markets), 0) for x in (game, finer)
    )
    error = jnp.abs(fine - own)
    return {"quadrature_error": error, "coarse_quadrature": jnp.isfinite(own) & ~(error <= COARSE)}
