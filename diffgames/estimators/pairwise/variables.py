"""The variables that a semiparametric estimator smooths on, by name, and checks of its options."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.data import checks
from diffgames.data.errors import DataError, as_names, is_concrete, require_known, unknown
from diffgames.data.markets import INTERCEPT, Markets
from diffgames.games.game import Note
from diffgames.smoothing import bandwidths

Variables = dict[str, Float[Array, " markets"]]
Where = str | ArrayLike | Callable[[Markets], ArrayLike] | None
# One set of names for all players, or (player, names) pairs. Hashable, as an option must be.
PerPlayer = tuple[tuple[str | None, tuple[str, ...]], ...]

# A kernel fit on d variables is as precise as a mean of n^(4 / (4 + d)) observations.
FEWEST_NEIGHBOURS = 15
DIMENSION_NOTE = Note(
    "{continuous} continuous covariates are too many to smooth on with this many markets, so the "
    "estimates may be biased and their errors too small. Use fewer, or make some discrete.",
    when="too_many_covariates",
    warns=True,
)
UNSETTLED_NOTE = Note(
    "The Newton steps did not settle. That happens when the term that sets the scale hardly moves "
    "a player's choice. Choose a stronger one, use fewer terms, or raise smoothing=.",
    when="unsettled",
    warns=True,
)


def of_term(markets: Markets, term: str) -> Variables:
    """A common term under its own name, and any other as `player.term` for each who has it."""
    k = markets.terms.index(term)
    if term in markets.common:
        return {term: markets._replace(columns={}).rows().column(term)}
    return {
        f"{player}.{term}": markets.covariates[:, i, k]
        for i, player in enumerate(markets.players)
        if markets.uses[i][k]
    }


def named(markets: Markets, names: Iterable[str]) -> Variables:
    """The variables that these names stand for: terms, `player.term`, or kept columns."""
    by_term = {term: of_term(markets, term) for term in markets.terms}
    single = markets.columns | {name: x for own in by_term.values() for name, x in own.items()}
    found: Variables = {}
    for name in names:
        if name not in by_term and name not in single:
            error = unknown("term or kept column", name, {*by_term, *single})
            raise DataError(f"{error} To carry a column along, pass keep=[{name!r}].")
        found |= by_term[name] if name in by_term else {name: single[name]}
    return found


def presence(markets: Markets) -> Variables:
    """Who can act, where that varies."""
    if not markets.has_absences:
        return {}
    can_act = markets.available.astype(float)
    return {f"{player} can act": can_act[:, i] for i, player in enumerate(markets.players)}


def state(markets: Markets, without: Iterable[str] = ()) -> Variables:
    """All that the players see, apart from these terms."""
    left_out = {INTERCEPT, *without}
    return named(markets, [t for t in markets.terms if t not in left_out]) | presence(markets)


def matrix(markets: Markets, variables: Variables) -> Float[Array, "markets variables"]:
    """The variables side by side."""
    columns = list(variables.values())
    return jnp.stack(columns, axis=1) if columns else jnp.zeros((markets.n_markets, 0))


def size(markets: Markets, inside: Array | float = 1.0) -> Float[Array, ""]:
    """The number of markets that bandwidths go by."""
    return bandwidths.effective_rows(markets.weights, markets.counts * inside)


def subset(markets: Markets, where: Where) -> Float[Array, " markets"]:
    """1 in the markets that `where` picks: a kept column, a mask, or a function that gives one."""
    if where is None:
        return jnp.ones(markets.n_markets)
    if isinstance(where, str):
        if where not in markets.columns:
            error = unknown("kept column", where, markets.columns)
            raise DataError(f"{error} To carry a column along, pass keep=[{where!r}].")
        where = markets.columns[where]
    mask = where(markets) if callable(where) else where
    mask = checks.floats("where", mask, (markets.n_markets,))
    if is_concrete(mask) and not (np.isin(mask, (0, 1)).all() and mask.any()):
        raise DataError("where must be true or false in each market, and true in some.")
    return (jnp.asarray(mask) != 0).astype(float)


def count_continuous(values: Float[Array, "markets variables"], mass: Array) -> Array:
    """How many of the variables have many distinct values."""
    return jnp.sum(~bandwidths.levels(values, mass).discrete)


def dimension_diagnostics(continuous: Array, size: Array) -> dict[str, Array]:
    """What `DIMENSION_NOTE` reads."""
    neighbours = size ** (4 / (4 + continuous.astype(float)))
    return {"continuous": continuous, "too_many_covariates": neighbours < FEWEST_NEIGHBOURS}


def per_player(option: str, value: Any) -> PerPlayer:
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


def positive(option: str, value: Any) -> float:
    """An option that must be a positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise DataError(f"{option} must be a positive number, not {value!r}.")
    return float(value)


def share(option: str, value: Any) -> float:
    """An option that must be a share of one tail."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 0.5:
        raise DataError(f"{option} must be at least 0 and below 0.5, such as 0.02, not {value!r}.")
    return float(value)


def only_published(method: str, **options: Any) -> None:
    """Refuse an option of the published estimator that the default would ignore."""
    require_known("method", [method], ["orthogonal", "published"])
    for option, value in options.items():
        if value is not None and method != "published":
            raise DataError(
                f"{option} belongs to method='published'. Pass that too, or scale the default's "
                "bandwidths with smoothing=."
            )
