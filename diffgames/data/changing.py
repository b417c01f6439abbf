"""Markets with one column or term changed, in their rows and in a panel's history."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.inputs import DataError, as_names, checks, is_concrete, require_known

if TYPE_CHECKING:
    from diffgames.data import Markets

Values = Float[Array, "markets players"]
Function = Callable[[Values], ArrayLike]


def with_term(
    markets: Markets, name: str, function: Function, player: str | None, alone: bool
) -> Markets:
    """See `Markets.with_term`."""
    sources = None if alone else markets.sources
    spreading = sources.spreading(markets.terms) if sources else ()
    require_known("term", [name], dict.fromkeys([*markets.terms, *spreading]))
    require_known("player", as_names(player), markets.players)
    if name in spreading:
        return markets._replace(**_of_column(markets, name, function, player))
    if sources:
        sources.warn_of_held(name)
    return markets._replace(**_of_term(markets, name, function, player))


def _of_term(
    markets: Markets, name: str, function: Function, player: str | None
) -> dict[str, object]:
    """The fields that change with one term."""
    term, old, history = markets.terms.index(name), markets.covariates, markets.history
    users = [own[term] for own in markets.uses]
    new, differs = _applied(markets, name, function, old[:, :, term], users, player)
    covariates = old.at[:, :, term].set(new)
    if history is not None:
        earlier = jnp.where(jnp.isnan(history.covariates), old, history.covariates)
        moved, _ = _applied(markets, name, function, earlier[:, :, term], users, player)
        history = history.moved(old, covariates, earlier.at[:, :, term].set(moved))
    common = tuple(each for each in markets.common if each != name or not differs)
    return dict(covariates=covariates, history=history, common=common)


def _of_column(markets: Any, name: str, function: Function, player: str | None) -> dict[str, Any]:
    """The fields that change with a column of the table, and so with every term that uses it."""
    from diffgames.tables import changes  # pandas and formulaic are slow to import

    users = markets.sources.readers[markets.sources.names.index(name)]
    with jax.ensure_compile_time_eval():  # markets that a caller's jit closes over can be read
        old = jnp.asarray(changes.values_of(markets, name))
        new, differs = _applied(markets, name, function, old, users, player)
        if not is_concrete(new):
            raise changes.traced(name)
        fields, history = changes.moved(markets, name, np.asarray(new), differs), markets.history
        if history is None:
            return fields
        # The earlier columns are not kept. Where one had moved, its terms now fit no state.
        before, after = markets.covariates, fields["covariates"]
        earlier = jnp.where(after == before, history.covariates, np.inf)
        return fields | {"history": history.moved(before, after, earlier)}


def _applied(
    markets: Markets,
    name: str,
    function: Function,
    old: Values,
    users: Sequence[bool],
    player: str | None,
) -> tuple[Values, bool]:
    """The new values, and whether they may now differ between players."""
    chosen = np.array(users) & [player in (None, each) for each in markets.players]
    if not chosen.any():
        raise DataError(f"{name!r} is not among {player}'s terms. Name a player who has it.")
    new = checks.floats(f"The new {name!r}", function(old))
    if new.shape not in ((), old.shape, (markets.n_markets, 1), (markets.n_players,)):
        raise DataError(
            f"The new {name!r} must have shape {list(old.shape)}, not {list(new.shape)}."
        )
    new = jnp.broadcast_to(new, old.shape)
    differs = player is not None or _splits(markets, old, new)
    return jnp.where(chosen[None] & markets.available, new, old), differs


def _splits(markets: Markets, old: Values, new: Values) -> bool:
    """Whether players who had the same value may now have different ones."""
    if not is_concrete(old, new, markets.peers):
        return markets.peers is not None  # whose derivatives rely on what is common
    if markets.peers is not None:
        return not markets.peers.share_values(new, markets.available[:, 0]).all()
    before, after = np.asarray(old), np.asarray(new)
    return bool(np.any((before == before[:, :1]) & (after != after[:, :1])))
