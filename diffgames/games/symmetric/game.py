"""Like firms, of which only the number is seen (Bresnahan and Reiss, 1991)."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import INTERCEPT, Market, Markets
from diffgames.games.game import AbstractGame, over_markets
from diffgames.games.hooks import Given
from diffgames.games.notes import Note
from diffgames.inputs import DataError, as_names, checks, is_concrete, limits, quoted, require_count
from diffgames.numerics import Status
from diffgames.shocks import Normal

Numbers = Float[Array, " numbers"]  # for 0, 1, ... `most` firms
Firms = Float[Array, " firms"]  # for 1, 2, ... `most` firms

NOTES = (
    Note(
        "Markets with more than {most} firms, which are pooled with those: {pooled}", when="pooled"
    ),
    Note("Markets in which the fitted size is not positive: {no_size}", when="no_size"),
    Note(
        "In {rising_profits} markets a further rival raises profit, as when the fitted size is "
        "negative, so several numbers of firms can be equilibria and this model would pick the "
        "largest. Use fewer terms in size=, or bound the coefficients with bounds=.",
        when="rising_profits",
        fails=Status.SEVERAL_EQUILIBRIA,
    ),
)


class SymmetricEntryGame(AbstractGame, plain=True):
    """The number of firms is the largest at which they all profit, given one standard normal shock.

    Profit among n firms is the terms' index plus the steps `rivals[2]` to `rivals[n]`, which makes
    an ordered probit. With `size`, that is the profit per customer. It is multiplied by the size,
    and a fixed part is added: `fixed.Intercept`, the `costs`, and steps `fixed.rivals[n]`. Costs
    have negative signs, and both kinds of step are bounded above by 0.

    Args:
        markets: From one formula, with the number of firms on its left.
        most: Larger numbers are pooled with this one. By default none are.
        size: Terms or kept columns whose sum is the market's size. The first has a coefficient of
            1, and the others `size.name`.
        costs: With `size`, the terms or kept columns of the fixed part. The formula's remaining
            terms are those of the profit per customer.

    >>> towns = dg.Markets.from_table({"shops": [0, 1, 4, 2], "x": [1, 2, 4, 3]}, "shops ~ x")
    >>> list(dg.SymmetricEntryGame(towns, most=2).params)
    ['Intercept', 'x', 'rivals[2]']
    """

    coefficients: Float[Array, " params"]
    terms: tuple[str, ...] = eqx.field(static=True)
    most: int = eqx.field(static=True)
    size: tuple[str, ...] = eqx.field(static=True)
    costs: tuple[str, ...] = eqx.field(static=True)
    checks_play: ClassVar[bool] = False

    def __init__(
        self,
        markets: Markets,
        most: int | None = None,
        *,
        size: str | Sequence[str] = (),
        costs: str | Sequence[str] = (),
    ) -> None:
        if not isinstance(markets, Markets):
            raise DataError("SymmetricEntryGame needs Markets. Build them with Markets.from_table.")
        most = markets.n_actions - 1 if most is None else most
        require_count("most", most, most=limits.ACTIONS - 1)
        self.terms, self.most = markets.terms, int(most)
        self.size, self.costs = as_names(size), as_names(costs)
        if self.costs and not self.size:
            raise DataError("costs= needs size=. Without a size, put every term in the formula.")
        if INTERCEPT in (*self.size, *self.costs):
            raise DataError(f"Leave {INTERCEPT!r} out of size= and costs=. Each part has its own.")
        self.coefficients = jnp.asarray(np.zeros(len(self.param_names())))
        self.check_markets(markets)

    def _parts(self) -> dict[str, tuple[str, ...]]:
        """The names of each part's parameters."""
        steps = tuple(f"rivals[{n}]" for n in range(2, self.most + 1))
        own = tuple(term for term in self.terms if term not in (*self.size, *self.costs))
        fixed = ((INTERCEPT, *self.costs), steps) if self.size else ((), ())
        return {
            "size": tuple(f"size.{name}" for name in self.size[1:]),
            "terms": own,
            "steps": steps,
            "fixed": tuple(f"fixed.{name}" for name in fixed[0]),
            "fixed steps": tuple(f"fixed.{name}" for name in fixed[1]),
        }

    def param_names(self) -> tuple[str, ...]:
        return sum(self._parts().values(), ())

    def _values(self, part: str) -> Float[Array, " own"]:
        names = self.param_names()
        return self.coefficients[np.array([names.index(name) for name in self._parts()[part]], int)]

    def _by_firms(self, part: str, variables: Array, steps: str) -> Firms:
        return variables @ self._values(part) + jnp.append(0.0, jnp.cumsum(self._values(steps)))

    def profit_parts(self, market: Market) -> tuple[Float[Array, ""], Firms, Firms]:
        """One market's size, and its profit per customer and fixed profit among 1, 2, ... firms.
        Without `size`, the first is 1 and the last 0."""
        own = _read(market, self._parts()["terms"])
        variable = self._by_firms("terms", own, "steps")
        if not self.size:
            return jnp.ones(()), variable, jnp.zeros(self.most)
        fixed = self._by_firms("fixed", jnp.append(1.0, _read(market, self.costs)), "fixed steps")
        return _read(market, self.size) @ jnp.append(1.0, self._values("size")), variable, fixed

    def _cuts(self, market: Market) -> Firms:
        """At least n firms enter if the shock's cost is below the n-th of these."""
        size, variable, fixed = self.profit_parts(market)
        profits = list(jnp.unstack(size * variable + fixed))
        for n in reversed(range(self.most - 1)):
            profits[n] = jnp.where(profits[n] >= profits[n + 1], profits[n], profits[n + 1])
        return jnp.stack(profits)

    def play(self, market: Market) -> Numbers:
        """The probability of each number of firms, the last being `most` or more."""
        cuts = self._cuts(market)
        side = jnp.where(cuts[1:] > 0, -1.0, 1.0)  # the nearer tail keeps its digits
        inner = side * (Normal().cdf(side * cuts[:-1]) - Normal().cdf(side * cuts[1:]))
        chances = jnp.concatenate([Normal().cdf(-cuts[:1]), inner, Normal().cdf(cuts[-1:])])
        return jnp.where(market.available[0], chances, np.arange(self.most + 1) == 0)

    def _seen(self, rows: Market) -> Float[Array, "*markets numbers"]:
        return jax.nn.one_hot(jnp.minimum(rows.actions[..., 0], self.most), self.most + 1)

    def _log_likelihood(self, market: Market) -> Float[Array, ""]:
        return jnp.log(self.play(market) @ self._seen(market))

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of each market's number of firms."""
        return over_markets(self, SymmetricEntryGame._log_likelihood, markets)

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same markets with new numbers of firms, of at most `most`."""
        return super().simulate(markets, key)._replace(n_actions=self.most + 1)

    def block_log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        return jax.vmap(self._log_likelihood)(rows)

    def block_residuals(self, rows: Market) -> Float[Array, "markets firms"]:
        return (self._seen(rows) - jax.vmap(self.play)(rows))[:, 1:]

    def play_marginals(self, market: Market) -> tuple[Float[Array, "1 numbers"], Numbers]:
        numbers = self.play(market)
        return numbers[None], numbers

    def outcome_names(self, markets: Markets) -> tuple[str, ...]:
        return ("firms", *(f"count[{k}]" for k in range(self.most + 1)))

    def outcome_values(self, market: Market) -> Float[Array, " outcomes"]:
        numbers = self.play(market)
        return jnp.append(numbers @ np.arange(self.most + 1), numbers)

    def intercept_names(self) -> tuple[str, ...]:
        level = "fixed." * bool(self.size) + INTERCEPT
        return (level,) * (level in self.param_names())

    def param_bounds(self) -> dict[str, tuple[None, float]]:
        """In an ordered probit, the data keep each step below 0."""
        steps = (*self._parts()["steps"], *self._parts()["fixed steps"])
        return dict.fromkeys(steps if self.size else (), (None, 0.0))

    def starting_games(self, markets: Markets, given: Given) -> list[Self]:
        """They give each number its share of the markets."""
        rows, mass, parts = markets.rows(), markets.mass / markets.mass.sum(), self._parts()
        shares = mass @ self._seen(rows) + 0.01 / markets.counts.sum()
        levels = ndtri(jnp.cumsum(shares[::-1])[-2::-1] / shares.sum())
        values = dict(
            zip(parts["fixed steps" if self.size else "steps"], jnp.diff(levels), strict=True)
        )
        blank = self.with_vector(jnp.zeros_like(self.coefficients)).with_params(given)
        if self.size and INTERCEPT in self.terms and INTERCEPT not in given:
            # With no profit per customer, the size's coefficients would not matter.
            blank = blank.with_params(
                {INTERCEPT: 1 / jnp.sqrt(mass @ rows.column(self.size[0]) ** 2)}
            )
        if self.size:
            blank = blank._with_steps_per_customer(markets, jnp.diff(levels), given)
        level = "fixed." * bool(self.size) + INTERCEPT
        if level in self.param_names():
            values[level] = levels[0] - mass @ jax.vmap(blank._cuts)(rows)[:, 0]
        return [blank.with_params(values | dict(given))]

    def _with_steps_per_customer(
        self, markets: Markets, drops: Float[Array, " steps"], given: Given
    ) -> Self:
        """Where a fixed step is given, the step per customer makes the rest of the drop in profit.
        With both at 0, one number of firms would be impossible."""
        sizes = jax.vmap(self.profit_parts)(markets.rows())[0]
        typical = jnp.sqrt(markets.mass @ sizes**2 / markets.mass.sum())
        pairs = zip(self._parts()["steps"], self._parts()["fixed steps"], drops, strict=True)
        steps = {
            name: jnp.minimum(drop - given[fixed], 0.0) / typical
            for name, fixed, drop in pairs
            if fixed in given and name not in given
        }
        if steps and INTERCEPT in self.terms and INTERCEPT not in given:
            # The last firm keeps its profit per customer, or the largest markets would be empty.
            return self.with_params(steps | {INTERCEPT: 1 / typical - sum(steps.values())})
        return self.with_params(steps)

    def check_markets(self, markets: Markets) -> None:
        if markets.n_players != 1 or markets.terms != self.terms:
            raise DataError(
                f"This SymmetricEntryGame needs one formula, 'firms ~ terms', with the terms "
                f"{quoted(self.terms)}. Build new markets with from_table(table, like=fit)."
            )
        columns = [markets.rows().column(name) for name in (*self.size, *self.costs)]
        if self.size and is_concrete(columns[0], markets.weights):
            counted = np.asarray(markets.weights > 0) & np.asarray(markets.available[:, 0])
            if empty := np.sum((np.asarray(columns[0]) <= 0) & counted):
                raise DataError(
                    f"The size {self.size[0]!r} is not positive in {empty} markets. Drop them, or "
                    "name first a measure of size, such as the population, and not its log."
                )

    def check_estimable(self, markets: Markets, free: tuple[str, ...]) -> None:
        if not free or not is_concrete(markets.actions, markets.weights, markets.counts):
            return
        seen = np.asarray(markets.actions)[np.asarray(markets.occurrences) > 0, 0]
        if (never := np.setdiff1d(np.arange(self.most + 1), np.minimum(seen, self.most))).size:
            remedy = f"Pool the larger numbers with most={never[0] - 1}."
            raise DataError(
                f"No market has {never[0]} firms, so the profit that sets that number apart has no "
                "finite estimate. "
                + (
                    remedy
                    if never[0] > 1
                    else "Add such markets, or recode the number to 0, 1, ..."
                )
            )

    def explain_failure(self, markets: Markets, free: tuple[str, ...]) -> None:
        names = [name for name in self._parts()["terms"] if name in free]
        columns = np.asarray(markets.covariates)[np.asarray(markets.occurrences) > 0, 0]
        if names:
            checks.full_rank(
                columns[:, [self.terms.index(x) for x in names]], names, "in the profit"
            )

    def diagnose_markets(self, markets: Markets) -> dict[str, Array]:
        sizes, variable, fixed = jax.vmap(self.profit_parts)(markets.rows())
        marks = {
            "pooled": markets.actions[:, 0] > self.most,
            "no_size": sizes <= 0,
            "rising_profits": (jnp.diff(sizes[:, None] * variable + fixed) > 0).any(1),
        }
        counted = markets.occurrences * markets.available[:, 0]
        return {"most": jnp.asarray(self.most)} | {name: counted @ x for name, x in marks.items()}

    def summary_notes(self) -> tuple[Note, ...]:
        return NOTES

    def describe(self) -> str:
        return "entry of like firms, " + ("size times profit" if self.size else "ordered probit")


def _read(market: Market, names: Sequence[str]) -> Float[Array, " names"]:
    return jnp.array([market.column(name) for name in names], float)
