"""The variables that a semiparametric estimator smooths on, by name, and checks of its options."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data.markets import Markets, Variables, variables_of
from diffgames.games import Note
from diffgames.inputs import DataError, as_names, as_positive, is_concrete, require_known, unknown
from diffgames.numerics import Status
from diffgames.smoothing import bandwidths
from diffgames.smoothing.single_index import Sample

# One set of names for all players, or (player, names) pairs. Hashable, as an option must be.
PerPlayer = tuple[tuple[str | None, tuple[str, ...]], ...]

# A kernel fit on d variables is as precise as a mean of n^(4 / (4 + d)) observations.
# A moment that is orthogonal to every such fit needs fewer, as their errors enter as products.
FEWEST_NEIGHBOURS, FEWEST_IF_ORTHOGONAL = 15, 5
DIMENSION_NOTE = Note(
    "{continuous} continuous covariates are too many to smooth on: there are too few markets near "
    "each one. Use fewer covariates, or make some discrete.",
    when="too_many_covariates",
    fails=Status.TOO_FEW_MARKETS,
)
UNSETTLED_NOTE = Note(
    "The Newton steps did not settle. That happens when the term that sets the scale hardly moves "
    "a player's choice. Choose a stronger one, use fewer terms, or raise smoothing=.",
    when="unsettled",
    fails=Status.UNSETTLED,
)


def named(markets: Markets, names: Iterable[str]) -> Variables:
    """The variables that these names stand for: terms, `player.term`, or kept columns."""
    by_term = {term: variables_of(markets, term) for term in markets.terms}
    single = markets.columns | {name: x for own in by_term.values() for name, x in own.items()}
    found: Variables = {}
    for name in names:
        if name not in by_term and name not in single:
            error = unknown("term or kept column", name, {*by_term, *single})
            raise DataError(f"{error} To carry a column along, pass keep=[{name!r}].")
        found |= by_term[name] if name in by_term else {name: single[name]}
    return found


def size(markets: Markets, inside: Array | float = 1.0) -> Float[Array, ""]:
    """The number of markets that bandwidths go by."""
    return bandwidths.effective_rows(markets.weights, markets.counts * inside)


def count_continuous(values: Float[Array, "markets variables"], mass: Array) -> Array:
    """How many of the variables have many distinct values."""
    return jnp.sum(~bandwidths.levels(values, mass).discrete)


def sample(
    markets: Markets,
    chosen: Array,
    controls: Array,
    used: Array,
    smoothing: float,
    inside: Array | int = 1,
) -> Sample:
    """What a single index is fitted to. Its bandwidths go by the markets `inside`."""
    continuous = jax.vmap(count_continuous, (1, None))(controls, markets.mass * inside)
    rule = (size(markets, inside), continuous, jnp.asarray(smoothing))
    return Sample(chosen, controls, markets.mass, used, *rule)


def dimension_diagnostics(
    continuous: Array, size: Array, orthogonal: bool = False
) -> dict[str, Array]:
    """What `DIMENSION_NOTE` reads."""
    neighbours = size ** (4 / (4 + continuous.astype(float)))
    fewest = FEWEST_IF_ORTHOGONAL if orthogonal else FEWEST_NEIGHBOURS
    return {"continuous": continuous, "too_many_covariates": neighbours < fewest}


def per_player(option: str, value: object) -> PerPlayer:
    """An option that names a term for all players, or for each in a list or a dict."""
    if isinstance(value, str):
        return ((None, (value,)),)
    if isinstance(value, Mapping) and value:
        return tuple((str(player), as_names(names)) for player, names in value.items())
    if isinstance(value, Sequence) and value:
        return tuple((None, as_names(names)) for names in value)
    raise DataError(
        f"{option} must be the name of a term, or one for each player in a list or a dict, "
        f"not {value!r}."
    )


def pair(option: str, value: object, meaning: str) -> tuple[float, float]:
    """An option of two positive numbers."""
    if isinstance(value, str) or not isinstance(value, Sequence) or len(value) != 2:
        raise DataError(f"{option} must be two numbers: {meaning}.")
    return as_positive(f"A {option}", value[0]), as_positive(f"A {option}", value[1])


def resolve(option: str, value: PerPlayer, markets: Markets) -> list[tuple[str, ...]]:
    """Each player's names, in the order of the players."""
    if value[0][0] is not None:
        require_known("player", dict(value), markets.players)
        value = tuple((p, dict(value)[p]) for p in markets.players if p in dict(value))
    elif len(value) == 1:
        value = value * markets.n_players
    if len(value) != markets.n_players:
        raise DataError(
            f"{option} has {len(value)} entries for {markets.n_players} players. Give one for "
            f"each of {', '.join(markets.players)}."
        )
    return [names for _, names in value]


def observed(markets: Markets, player: int, term: str) -> Float[np.ndarray, " present"] | None:
    """A player's term where it can act, or None under a trace."""
    if not is_concrete(markets):
        return None
    counted = np.asarray(markets.weights) * np.asarray(markets.counts) > 0
    present = np.asarray(markets.available)[:, player] & counted
    return np.asarray(markets.covariates)[present, player, markets.terms.index(term)]


def require_continuous(markets: Markets, player: int, term: str, role: str, need: str) -> None:
    """Refuse a special term that a player lacks, or that has few distinct values."""
    name = markets.players[player]
    own = [t for t, used in zip(markets.terms, markets.uses[player], strict=True) if used]
    if term not in own:
        raise DataError(f"{unknown(f'{role} term of {name} named', term, own)} {need}")
    values = observed(markets, player, term)
    if values is not None and (distinct := len(np.unique(values))) <= bandwidths.MOST_LEVELS:
        raise DataError(
            f"{name}'s {role} term {term!r} has only {distinct} distinct values. {need}"
        )


def same_column(markets: Markets, first: tuple[int, str], second: tuple[int, str]) -> bool:
    """Whether two players' terms are one variable, up to its units."""
    if first[1] == second[1] and first[1] in markets.common:
        return True
    if not is_concrete(markets):
        return False
    both = np.asarray(markets.available)[:, [first[0], second[0]]].all(1)
    covariates = np.asarray(markets.covariates)[both]
    if len(covariates) < 3:
        return False
    x, y = (covariates[:, i, markets.terms.index(term)] for i, term in (first, second))
    x, y = x - x.mean(), y - y.mean()
    return bool((x @ y) ** 2 > (1 - 1e-10) * (x @ x) * (y @ y))


def only_published(method: str, **options: object) -> None:
    """Refuse an option of the published estimator that the default would ignore."""
    require_known("method", [method], ["orthogonal", "published"])
    for option, value in options.items():
        if value is not None and method != "published":
            raise DataError(
                f"{option} belongs to method='published'. Pass that too, or scale the default's "
                "bandwidths with smoothing=."
            )
