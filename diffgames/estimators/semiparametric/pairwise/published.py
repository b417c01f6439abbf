"""Equations 3 and 5 of Aradillas-Lopez (2012), with their bandwidths and trimming."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.data import Markets
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.pairwise.criterion import Matched
from diffgames.estimators.semiparametric.pairwise.model import Columns, Inputs, Model
from diffgames.inputs import DataError, checks, is_concrete
from diffgames.numerics import without_derivatives
from diffgames.numerics.sandwich import influence_by_mass
from diffgames.smoothing import bandwidths, polynomials
from diffgames.smoothing.bandwidths import Mass
from diffgames.smoothing.kernels import Kernel
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices, Params

BANDWIDTH = (0.5, 2.35)  # the paper's for design 1B, between those for 1A and 1C
RATE = 0.2  # Silverman's
CANDIDATES = np.geomspace(0.05, 1.6, 6)  # constants for matching
STAGES = "for matching and for the first stage"

Named = dict[str, Array]


class Rule(NamedTuple):
    """How the bandwidths are set. Each pair is for matching, and then for the first stage."""

    kernel: Kernel
    constants: tuple[float, ...]
    rates: tuple[float, ...]
    cross_validates: bool


def options(bandwidth: Any, rate: Any) -> tuple[tuple[float, ...], bool, tuple[float, ...]]:
    """The constants, whether the first is to be cross-validated, and the rates."""
    bandwidth = BANDWIDTH if bandwidth is None else bandwidth
    cross_validates = isinstance(bandwidth, Sequence) and list(bandwidth[:1]) == ["cv"]
    constants = (1.0, *bandwidth[1:]) if cross_validates else bandwidth
    rate = RATE if rate is None else rate
    rates = variables.pair("rate", rate if isinstance(rate, Sequence) else (rate, rate), STAGES)
    if max(rates) >= 1:
        raise DataError(f"A rate is a power between 0 and 1, such as 1 / 5, not {max(rates)}.")
    return variables.pair("bandwidth", constants, STAGES), cross_validates, rates


def trimming(function: Callable[[Markets], ArrayLike], markets: Markets) -> Mass:
    """The user's trimming function, the paper's phi, in each market."""
    kept = checks.floats("The values of trim", function(markets), (markets.n_markets,))
    if is_concrete(kept) and not (np.min(kept) >= 0 and 0 < np.max(kept) <= 1):
        raise DataError("trim must return weights from 0 to 1, and not only 0. Rescale it.")
    return jnp.asarray(kept)


def estimate(
    model: Model, state: Columns, used: Array, rule: Rule
) -> tuple[Matched, Float[Array, "markets params"], Choices, Inputs, Named, Named]:
    """The estimate, differentiated in the masses with the rules' weights held still. The last
    two results are the units' signs and the diagnostics."""
    markets, size = model.markets, variables.size(model.markets)

    def smoother(data: Columns, mass: Mass, stage: int, factor: Array | float = 1.0) -> Smoother:
        constant = factor * rule.constants[stage] * size ** (RATE - rule.rates[stage])
        widths = constant * bandwidths.silverman(data, markets.mass, size)
        widths = bandwidths.match_discrete(widths, bandwidths.levels(data, markets.mass))
        return Smoother(data, mass, widths, rule.kernel)

    def best_factor(data: Columns, mass: Mass, columns: Columns) -> Float[Array, ""]:
        """The one under which matched markets best predict a market's terms, which is what
        differencing must remove."""
        tries = jax.vmap(lambda factor: smoother(data, mass, 0, factor).bandwidths)(CANDIDATES)
        scaled = polynomials.standardise(columns, mass)
        best = smoother(data, mass, 0).cross_validated(scaled, tries).bandwidths
        return jnp.asarray(CANDIDATES)[jnp.argmin(jnp.abs(tries - best[None]).sum(1))]

    def solve(mass: Mass) -> tuple[Params, tuple[Matched, Choices, Inputs, Named, Array]]:
        def mean(values: Columns, given: Columns) -> Columns:
            return smoother(given, mass, 1).constant(values).value

        beliefs = mean(model.chosen.reshape(len(mass), -1), state).reshape(model.chosen.shape)
        inputs = model.inputs(mean, mean)
        data, masses = jnp.concatenate([beliefs, inputs.controls], axis=2), mass[:, None] * used
        factors = jnp.ones(markets.n_players)
        if rule.cross_validates:
            given = without_derivatives((data, masses, _columns(model, inputs, beliefs)))
            factors = jax.vmap(best_factor, 1)(*given)
        matching = jax.vmap(smoother, (1, 1, None, 0))(data, masses, 0, factors)
        signs = model.signs(inputs, beliefs, matching)
        matched = model.with_signs(signs).match(inputs, beliefs, matching)
        return matched.params, (matched, beliefs, inputs, signs, factors)

    _, influence, (matched, beliefs, inputs, signs, factors) = influence_by_mass(
        solve, markets.mass
    )
    return matched, influence, beliefs, inputs, signs, {"matching": factors * rule.constants[0]}


def _columns(model: Model, inputs: Inputs, beliefs: Choices) -> Float[Array, "markets players _"]:
    """Each player's index at the start, and its slopes in the parameters."""
    start = model.start()
    slopes = jax.jacfwd(lambda params: model.gains(inputs, params, beliefs))(start)
    both = jnp.concatenate([model.gains(inputs, start, beliefs)[..., None], slopes], axis=-1)
    return both.reshape(*both.shape[:2], -1)
