"""Orders of moves, such as "A > B = C", and their distribution across markets."""

import itertools
import math
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Market, Markets
from diffgames.inputs import DataError, as_names, is_concrete, quoted
from diffgames.parameters import LinearIndices, Parametric, recast
from diffgames.sieves import Linear, Sieve

Order = tuple[tuple[str, ...], ...]  # the groups that move together, first to last

MOST_PLAYERS_FOR_ALL = 4
# A share of 0 has a logit of minus infinity. This ridge stops it near 1e-6, at a cost to the
# log-likelihood of about as much, and so makes the boundary an ordinary optimum.
RIDGE = 1e-7
EXTREME = 1e-3  # a share this near 0 or 1 counts as at the boundary


def label(order: Order) -> str:
    """An order as users write it."""
    return " > ".join(" = ".join(group) for group in order)


def parse(text: str, players: tuple[str, ...]) -> Order:
    """An order from its text. Ties are listed in the players' order."""
    groups = [[name.strip() for name in group.split("=")] for group in str(text).split(">")]
    named = [name for group in groups for name in group]
    faults = {
        "names the unknown player": [name for name in named if name not in players],
        "repeats": sorted({name for name in named if named.count(name) > 1}),
        "omits": [name for name in players if name not in named],
    }
    for fault, names in faults.items():
        if names:
            raise DataError(
                f"The order {text!r} {fault} {quoted(names)}. Name each player once, as in "
                f"{' > '.join(players)!r}, with '=' between those who move together."
            )
    return tuple(tuple(sorted(group, key=players.index)) for group in groups)


def _every_order(players: tuple[str, ...]) -> Iterator[Order]:
    if not players:
        yield ()
    for size in range(1, len(players) + 1):
        for first in itertools.combinations(players, size):
            rest = tuple(name for name in players if name not in first)
            yield from ((first, *later) for later in _every_order(rest))


def parse_all(orders: str | Sequence[str], players: tuple[str, ...]) -> tuple[Order, ...]:
    """The listed orders, or every one."""
    if orders == "all":
        if len(players) > MOST_PLAYERS_FOR_ALL:
            counts = [1]  # the ordered Bell numbers
            for n in range(1, len(players) + 1):
                counts.append(sum(math.comb(n, k) * counts[n - k] for k in range(1, n + 1)))
            raise DataError(
                f"{len(players)} players have {counts[-1]} orders, and orders='all' is limited to "
                f"{MOST_PLAYERS_FOR_ALL} players. List the plausible orders instead."
            )
        return tuple(_every_order(players))
    parsed = tuple(parse(text, players) for text in as_names(orders))
    if not parsed or len(set(parsed)) < len(parsed):
        raise DataError(f"List each order once, and at least one, such as {' > '.join(players)!r}.")
    return parsed


def ridge_on(
    sieve: Sieve, form: Float[np.ndarray, "indices indices"], markets: Markets
) -> Float[Array, "params params"]:
    """The matrix of a faint penalty on a quadratic form in log odds that are linear in a sieve."""
    basis = jax.vmap(sieve)(markets.rows())
    gram = basis.T @ (markets.mass[:, None] * basis) / markets.mass.sum()
    return 2 * RIDGE * basis.shape[1] * jnp.kron(form, gram)


class OrderShares(Parametric, plain=True):
    """A logit over orders on a sieve, with the last order as its base; or a known order."""

    coefficients: Float[Array, "others basis"]
    sieve: Sieve
    labels: tuple[str, ...] = eqx.field(static=True)
    known: str | None = eqx.field(static=True)

    def __init__(
        self, orders: Sequence[Order], by: Sequence[str] | Sieve | None, known: str | None
    ) -> None:
        self.sieve = by if isinstance(by, Sieve) else Linear(as_names(by))
        self.labels, self.known = tuple(map(label, orders)), known
        if self.sieve.columns and (known is not None or len(orders) == 1):
            raise DataError("order_by has no use where the order is known. Leave one out.")
        others = 0 if known is not None else len(orders) - 1
        self.coefficients = jnp.asarray(np.zeros((others, len(self.sieve.names))))

    def probabilities(self, market: Market) -> Float[Array, " orders"]:
        """The probability of each order in one market."""
        if self.known is not None:
            chosen = market.column(self.known) == jnp.arange(len(self.labels))
            return chosen / chosen.sum()
        return jax.nn.softmax(jnp.append(self._log_odds(market), 0.0))

    def in_rows(self, rows: Market) -> Float[Array, "orders markets"]:
        """The same in many markets."""
        if self.known is not None:
            return jax.vmap(self.probabilities, out_axes=1)(rows)
        log_odds = jax.vmap(self._log_odds, out_axes=1)(rows)
        return jax.nn.softmax(jnp.pad(log_odds, ((0, 1), (0, 0))), axis=0)

    def _log_odds(self, market: Market) -> Float[Array, " others"]:
        return self.coefficients @ self.sieve(market)

    def linear_indices(self) -> LinearIndices:
        names, size = self.param_names(), len(self.coefficients)
        return LinearIndices(
            names, size, self._designs, lambda name: recast(self, _OnIndices, column=name)
        )

    def _designs(self, rows: Market) -> list[Float[Array, "markets coefficients"]]:
        basis = jax.vmap(self.sieve)(rows)
        return [jnp.kron(own[None], basis) for own in np.eye(len(self.coefficients))]

    def ridge(self, markets: Markets) -> Float[Array, "params params"]:
        """The penalty's matrix: on each index's distance from the mean, so no order is special."""
        centring = np.eye(len(self.coefficients)) - 1 / len(self.labels)
        return ridge_on(self.sieve, centring, markets)

    def param_names(self) -> tuple[str, ...]:
        others = self.labels[: len(self.coefficients)]
        return tuple(f"order[{order}].{name}" for order in others for name in self.sieve.names)

    def check_markets(self, markets: Markets) -> None:
        """Refuse a column of known orders that holds anything else."""
        if self.known is None or not is_concrete(column := markets.rows().column(self.known)):
            return
        if wrong := np.sum(~np.isin(column, np.arange(len(self.labels)))):
            raise DataError(
                f"Column {self.known!r} must give each market's order by its place in the list, "
                f"from 0 to {len(self.labels) - 1}, and in {wrong} markets it does not. Recode it."
            )


class _OnIndices(OrderShares, plain=True):
    """Shares whose log odds have been summed already."""

    column: str = eqx.field(static=True)

    def _log_odds(self, market: Market) -> Float[Array, " others"]:
        return market.columns[self.column]
