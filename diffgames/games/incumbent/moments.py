"""What `GMM` needs of an `IncumbentGame`: conditions, starting values and diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.games.hooks import Condition
from diffgames.games.incumbent.entry import Entry, Played
from diffgames.games.notes import MULTIPLICITY, Note
from diffgames.games.residuals import mean_with_error
from diffgames.numerics import Status, blocks, linear, projection, statistics
from diffgames.parameters import free_places
from diffgames.selection import choosing
from diffgames.smoothing import polynomials

if TYPE_CHECKING:
    from diffgames.games.incumbent.game import IncumbentGame

NOTES = (
    Note(
        "Dispersion test: the count's variance is {dispersion} times the binomial's, "
        "z = {dispersion_z}, p-value {dispersion_p_value}"
    ),
    Note(
        "Uniqueness measure (0 proves one equilibrium everywhere): {uniqueness}, "
        "95% projection interval [{uniqueness_interval}]"
    ),
    MULTIPLICITY,
    Note(
        "`share.entrants` is weakly identified: over its values, the count's excess variance peaks "
        "at only {hump} standard errors (below 0, no value makes the count binomial). So there "
        "are no standard errors. dg.profile_intervals gives the values that the data allow. Or "
        "use more markets, or fix it with fixed=.",
        when="low_hump",
        fails=Status.WEAKLY_IDENTIFIED,
    ),
)
MEAN_ALONE = Note(
    "Moments of the count's mean alone, such as the published ones, identify `share.entrants` by "
    "functional form only. The default moments also restrict its variance."
)
LOWEST_HUMP = 4.0
EFFECTS_TRIED = np.linspace(-4.0, 4.0, 33)  # of one entrant on the share's index


def _excess(entrants: Array, potential: Array, entry: Array) -> tuple[Array, Array]:
    surprise = entrants - potential * entry
    return surprise, surprise**2 - potential * entry * (1 - entry) - (1 - 2 * entry) * surprise


def _variances(potential: Array, entry: Array) -> tuple[Array, Array]:
    """Those of the two parts of `_excess`, if the count is binomial."""
    each = entry * (1 - entry)
    return potential * each, 2 * potential * (potential - 1) * each**2


def residuals(game: IncumbentGame, rows: Market) -> Float[Array, "markets 2"]:
    """The count less its mean, and its squared surprise less what a binomial count would give.

    The second is made uncorrelated with the first. It is what identifies `share.entrants`.
    """
    at = Entry(game, rows)
    surprise, excess = _excess(at.entrants, at.potential, (played := at.played()).mean())
    return jnp.stack([surprise, excess - _between(at.potential, played)], 1)


def _between(potential: Array, played: Played) -> Array:
    """What a mixture of equilibria adds to the variance of a binomial count."""
    return potential * (potential - 1) * played.variance()


def default_conditions(game: IncumbentGame, markets: Markets) -> list[Condition]:
    """Each residual with its instruments: functions of the terms, the size and the quality."""
    at = Entry(game, markets.rows())
    mean, spread = residuals(game, at.market).T
    quality, potential = at.quality(), at.potential
    terms = polynomials.standardise(markets.state(), markets.mass).T
    # Bounded functions of quality follow the expected share, which is what entrants respond to.
    middle = game.link.cdf(quality + at.effect("share.entrants") * (1 + potential) / 2)
    first = game.link.cdf(quality + at.effect("share.entrants"))
    entry = (at.entrants - mean) / jnp.maximum(potential, 1)
    size, one = polynomials.standardise(potential[:, None], markets.mass)[:, 0], jnp.ones_like(mean)
    for_mean = [one, *terms, quality, size, first, middle, entry, size * entry]
    for_mean += [each * entry for each in (*terms[:6], quality, middle)] + [middle * size]
    for_spread = [one, entry, entry**2, size]
    # A rule can mix equilibria, and then the count is not binomial.
    variances = _variances(potential, entry) if choosing(game.selection) is None else (None, None)

    def basis(columns: list[Array]) -> Float[Array, "markets columns"]:
        # These are nearly collinear, in a way that moves with the parameters. Under a fixed
        # weight the search would exploit that, which biases the estimate and shrinks its errors.
        return polynomials.orthonormal(jnp.stack(columns, axis=1), markets.mass)

    return [
        Condition(mean[:, None], basis(for_mean), variances[0]),
        Condition(spread[:, None], basis(for_spread), variances[1]),
    ]


def _binomial_logit(
    features: Float[Array, "markets features"], entrants: Array, potential: Array, mass: Array
) -> tuple[Float[Array, " features"], Float[Array, " markets"]]:
    """A few scoring steps from the empirical logits: coefficients and fitted probabilities."""

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = state[1]
        entry = jax.nn.sigmoid(index)
        variance = potential * jnp.maximum(entry * (1 - entry), 1e-3)
        gram = features.T @ ((mass * variance)[:, None] * features)
        gram = gram + 1e-9 * jnp.diag(linear.diagonal_scale(gram) ** 2)
        target = features.T @ (mass * (variance * index + entrants - potential * entry))
        coefficients = linear.inverse(gram) @ target
        return coefficients, features @ coefficients

    first = jnp.zeros(features.shape[1]), jnp.log((entrants + 0.5) / (potential - entrants + 0.5))
    coefficients, index = jax.lax.fori_loop(0, 3, improve, first)
    return coefficients, jax.nn.sigmoid(index)


def _reduced_form(game: IncumbentGame, markets: Markets, effect: Array) -> tuple[Array, Array]:
    """The quality at one value of `share.entrants`, and a logit's probability of entry given it."""
    at = Entry(game, rows := markets.rows())
    entrants, potential = at.entrants, at.potential
    quality = at.inverted_share() - effect * entrants
    share = game.link.cdf(quality + effect * (1 + potential) / 2)
    features = jnp.column_stack([rows.covariates[:, 0], quality, share, potential])
    return quality, _binomial_logit(features, entrants, potential, markets.mass)[1]


def _hump(game: IncumbentGame, markets: Markets) -> tuple[Array, Float[Array, " tried"]]:
    """Values of `share.entrants`, and at each the count's excess variance, in standard errors.

    A wrong value leaves part of the count in the quality. With a lot left, of either sign, a
    regression explains too much; so the excess is a hump, with a root on each side.
    """
    at = Entry(game, markets.rows())
    entrants, potential = at.entrants, at.potential

    def excess(effect: Array) -> Array:
        entry = _reduced_form(game, markets, effect)[1]
        variance = (markets.mass * markets.scaled_weights) @ _variances(potential, entry)[1]
        total = markets.mass @ _excess(entrants, potential, entry)[1]
        return total / jnp.sqrt(jnp.maximum(variance, 1.0))

    tried = jnp.asarray(EFFECTS_TRIED) * 0.25 / game.link.density_bound()
    return tried, blocks.map_tasks(excess, tried)


def starts(
    game: IncumbentGame, markets: Markets, given: Mapping[str, Array]
) -> Float[Array, "2 params"]:
    """Two-step estimates at the two values of `share.entrants` that make the count binomial."""
    at, mass = Entry(game, markets.rows()), markets.mass
    entrants, potential, terms = at.entrants, at.potential, markets.covariates[:, 0]

    def two_step(effect: Array) -> Array:
        quality, entry = _reduced_form(game, markets, effect)
        crowd = (potential - 1) * entry
        share = game.link.cdf(quality + effect * (1 + crowd))
        features = jnp.column_stack([terms, quality, share, crowd])
        found = _binomial_logit(features, entrants, potential, mass)[0]
        # A logit's coefficients are about 1.7 times a probit's.
        found = found * 0.25 / game.shock.density_bound()
        return jnp.insert(found, terms.shape[1] + 1, effect)

    if "share.entrants" in given:
        effects = jnp.full(2, given["share.entrants"])
    else:
        tried, excess = _hump(game, markets)
        # Of the range above the lower of 0 and nearly the peak, the two ends.
        level = jnp.minimum(0.0, 1.05 * excess.max())
        inside = jnp.flatnonzero(excess >= level, size=len(tried), fill_value=jnp.argmax(excess))
        effects = jnp.stack([tried[inside.min()] - 0.1, tried[inside.max()] + 0.1])
    return blocks.map_tasks(two_step, effects)


def uniqueness(game: IncumbentGame, markets: Markets) -> Float[Array, ""]:
    """Section 6.3.2: minus the mean amount by which the reply outruns the belief."""

    def measure() -> Array:
        problem, grid = at.problem(), jnp.linspace(0, 1, 33)
        gaps = grid[:, None] - jax.vmap(problem.reply)(grid)
        return jnp.minimum(jnp.diff(gaps, axis=0), 0).sum(0) @ markets.mass / markets.mass.sum()

    at = Entry(game, markets.rows())
    safe = _steepest_gain(at) * (game.most - 1) * game.shock.density_bound() < 1
    return jax.lax.cond(safe, lambda: jnp.zeros(()), measure)


def _steepest_gain(at: Entry) -> Float[Array, ""]:
    """The most that one more rival can add to entering."""
    through_share = at.effect("incumbent_share") * at.effect("share.entrants")
    return jnp.maximum(through_share, 0) * at.game.link.density_bound() + at.effect("rivals")


def review(game: Any, markets: Markets, fit: Any) -> dict[str, Array]:
    """The diagnostics that need the errors too."""
    at = Entry(game, rows := markets.rows())
    excess, error = mean_with_error(markets, fit, lambda game: residuals(game, rows)[:, 1])
    entry, potential = (played := at.played()).mean(), at.potential
    binomial = markets.mass @ (potential * entry * (1 - entry) + _between(potential, played))

    def guided(vector: Array) -> Array:
        # The measure is flat where it is 0, so a faint slope leads the search off the plateau.
        moved = game.with_vector(vector)
        return uniqueness(moved, markets) - 1e-14 * _steepest_gain(Entry(moved, rows))

    free = free_places(fit)
    ends = jnp.stack(projection.project(guided, fit.estimates, fit.covariance, free, 0.95))
    hump = _hump(game, markets)[1].max()
    low = ~(hump >= LOWEST_HUMP) & ("share.entrants" not in fit.fixed)
    # A check that is about to withhold the standard errors withholds what rests on them too.
    checks = [fit.diagnostics.get(note.when, 0) > 0 for note in fit.notes if note.fails]
    error, ends = (jnp.where(jnp.array([low, *checks]).any(), jnp.nan, x) for x in (error, ends))
    return {
        "dispersion": markets.mass @ (at.entrants - potential * entry) ** 2 / binomial,
        "dispersion_z": excess / error,
        "dispersion_p_value": statistics.chi_squared_p_value((excess / error) ** 2, 1),
        "hump": hump,
        "low_hump": low,
        "uniqueness_interval": jnp.where(ends > -1e-10, 0.0, ends),
    }
