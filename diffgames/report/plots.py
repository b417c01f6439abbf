"""Figures. Each function returns a matplotlib `Figure`; keep it with `figure.savefig(path)`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from diffgames.data import Markets
from diffgames.data.markets import taken
from diffgames.experiments.study import Study
from diffgames.games import AbstractGame, lagged, validity
from diffgames.games.incumbent.game import IncumbentGame
from diffgames.games.sequential.game import SequentialGame
from diffgames.inference import thresholds
from diffgames.inference.shares import order_shares
from diffgames.inference.shock_law import owners
from diffgames.inference.shock_law import shock_law as fitted_law
from diffgames.inputs import DataError, as_names, limits, require_known
from diffgames.numerics.statistics import critical_value
from diffgames.report import replies, sets, tables
from diffgames.report.figures import COLOURS, GREY, Figure, legend, line, marks, panels, plain
from diffgames.report.paths import paths
from diffgames.report.sets import profile, region
from diffgames.results import Fit
from diffgames.results.intervals import Intervals
from diffgames.results.predictions import comparable_mass

__all__ = [
    "best_replies",
    "calibration",
    "coefficients",
    "entry_thresholds",
    "equilibria",
    "order_probabilities",
    "paths",
    "profile",
    "region",
    "sampling_distributions",
    "shock_law",
    "traces",
]


def _game(source: Fit | AbstractGame) -> Any:
    game = source.game if isinstance(source, Fit) else source
    if not isinstance(game, AbstractGame):
        raise DataError("This plot needs a game, or a fit by an estimator that takes one.")
    return game


def _repeated(markets: Markets, market: int, times: int) -> Markets:
    if not -markets.n_markets <= market < markets.n_markets:
        raise DataError(f"There is no market {market}. Choose from 0 to {markets.n_markets - 1}.")
    return taken(markets, np.full(times, market))


def _moved(markets: Markets, name: str, values: Any) -> Markets:
    require_known("term or kept column", [name], [*markets.terms, *markets.columns])
    if name in markets.columns:
        markets = markets.with_column(name, values)
    if name in markets.terms:
        markets = markets.with_term(name, lambda _: values[:, None])
    return markets


def coefficients(
    fits: tables.Results,
    names: Sequence[str] | Mapping[str, str] | None = None,
    *,
    level: float = 0.95,
) -> Figure:
    """Estimates with their intervals, across fits. An arrow marks a set that has no end.

    >>> len(dg.plot.coefficients([fit], ["size", "rivals"]).axes[0].get_yticks())
    2
    """
    columns = tables.labelled(fits)
    shown = tables.chosen_names(columns, names)
    figure, (panel,) = panels(1, (6.5, 1.3 + len(shown) * (0.2 + 0.12 * len(columns))))
    panel.axvline(0, color=GREY, linewidth=0.8)
    pieces = []
    for k, (label, fit) in enumerate(columns.items()):
        present = [(row, name) for row, name in enumerate(shown) if name in fit.names]
        rows = np.array([row for row, _ in present]) + 0.7 * ((k + 0.5) / len(columns) - 0.5)
        ends = np.reshape([fit.conf_int(name, level) for _, name in present], (-1, 2))
        label += " (not converged)" * (isinstance(fit, Fit | Intervals) and not fit.converged)
        if isinstance(fit, Intervals):
            label += " (all rejected)" * fit.empty + " (best fit)" * fit.best_fit
            points = [fit.profile(name).best for _, name in present]
            for row, (_, name) in zip(rows, present, strict=True):
                pieces += [(row, piece, marks(k)["color"]) for piece in fit.pieces(name)]
        else:
            points = [float(fit[name]) for _, name in present]
            panel.hlines(rows, *ends.T, color=marks(k)["color"])
        panel.plot(points, rows, label=plain(label), markersize=5, **marks(k))
    sets.draw_pieces(panel, pieces)
    panel.set_yticks(range(len(shown)), [plain(label) for label in shown.values()])
    panel.set(
        xlabel=f"Estimate and {100 * level:g}% interval",
        ylabel="Parameter",
        ylim=(len(shown) - 0.5, -0.5),
    )
    legend(figure, panel)
    return figure


def best_replies(
    game: Fit | AbstractGame, markets: Markets, market: int | Sequence[int] = 0
) -> Figure:
    """Best replies in one market, or a panel for each of several, with the equilibria.

    Two players' replies cross at the equilibria. In an `IncumbentGame` one entrant's reply crosses
    the diagonal there, as in figures 1 to 4 of Aradillas-Lopez (2022).

    >>> dg.plot.best_replies(fit, markets).axes[0].get_xlabel()
    'Probability that A acts'
    """
    solved, shown = _game(game), np.atleast_1d(market).tolist()
    entrants = isinstance(solved, IncumbentGame)
    if not (
        entrants or (solved.offers("best_reply") and markets.n_players == markets.n_actions == 2)
    ):
        raise DataError(
            "best_replies needs an IncumbentGame, or two players and two actions in a BayesianGame "
            "or a game with a method best_reply(market, beliefs). For other games, use "
            "plot.equilibria."
        )
    validity.check(solved, markets)
    limits.require_within("panels", len(shown), replies.MOST_PANELS, "Name fewer markets.")
    if not shown:
        raise DataError("Name at least one market.")
    rows = [_repeated(markets, each, 1).market(0) for each in shown]
    figure, axes = panels(len(rows), (5.0, 5.2) if len(rows) == 1 else (3.4, 3.6))
    for panel, number, row in zip(axes, shown, rows, strict=True):
        (replies.of_entrants if entrants else replies.of_pair)(panel, solved, row)
        panel.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        panel.set_title(f"Market {number}" * (len(rows) > 1))
    legend(figure, max(axes, key=lambda panel: len(panel.lines)))
    return figure


def equilibria(
    game: Fit | AbstractGame,
    markets: Markets,
    over: str,
    values: Float[ArrayLike, " points"],
    market: int = 0,
    *,
    covariate: bool = False,
) -> Figure:
    """One market's equilibria as a parameter, or a term or kept column, moves over `values`.

    A shared coefficient has its term's name, and means the parameter unless `covariate` is true.

    >>> dg.plot.equilibria(fit, markets, "rivals", jnp.linspace(-8, 0, 20)).axes[0].get_xlabel()
    'rivals'
    """
    solved, grid = _game(game), np.ravel(np.asarray(values, float))
    require_known("parameter or term", [over], [*solved.params, *markets.terms, *markets.columns])
    if over in solved.params and not covariate:
        one = _repeated(markets, market, 1)
        batch = jax.vmap(lambda value: solved.with_params({over: value}).equilibria(one))(grid)
        listed = jax.tree.map(lambda leaf: leaf[:, 0], batch)
    else:
        listed = solved.equilibria(_moved(_repeated(markets, market, len(grid)), over, grid))
    found, acting = np.asarray(listed.found), 1 - np.asarray(listed.strategies)[..., 0]
    figure, axes = panels(acting.shape[-1])
    for k, (panel, player) in enumerate(zip(axes, markets.players, strict=False)):
        panel.plot(grid[np.nonzero(found)[0]], acting[found][:, k], markersize=2.5, **marks(k))
        panel.set(
            xlabel=plain(over), ylabel=f"Probability that {plain(player)} acts", ylim=(-0.03, 1.03)
        )
    return figure


def calibration(game: Fit | AbstractGame, markets: Markets, bins: int = 10) -> Figure:
    """Predicted against observed: each player's action by bins, and the number who act.

    >>> len(dg.plot.calibration(fit, markets).axes)
    2
    """
    solved = _game(game)
    markets = lagged.only(solved, markets)
    mass = comparable_mass(solved, markets)
    predicted = 1 - np.asarray(solved.choice_probabilities(markets))[:, :, 0]
    numbers = np.average(solved.count_probabilities(markets), axis=0, weights=mass)
    observed = np.asarray(markets.actions) > 0
    counts = markets.actions[:, 0] if solved.offers("outcome_names") else observed.sum(1)
    figure, (left, right) = panels(2, (4.4, 4.0))
    left.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for k, player in enumerate(markets.players):
        present = np.flatnonzero(np.asarray(markets.available[:, k]) & (mass > 0))
        groups = np.array_split(present[np.argsort(predicted[present, k])], bins)
        pairs = np.stack([predicted[:, k], observed[:, k]], axis=1)
        means = [
            np.average(pairs[group], axis=0, weights=mass[group]) for group in groups if len(group)
        ]
        left.plot(*np.reshape(means, (-1, 2)).T, label=plain(player), markersize=5, **marks(k))
    left.set(xlabel="Predicted probability of acting", ylabel="Observed share acting")
    places = np.arange(len(numbers))
    shares = np.bincount(np.minimum(counts, len(numbers) - 1), mass, len(numbers)) / mass.sum()
    right.bar(places - 0.2, shares, 0.4, color=GREY, label="Observed")
    right.bar(places + 0.2, numbers, 0.4, color=COLOURS[4], label="Predicted")
    right.set(xlabel="Number who act", ylabel="Share of markets", xticks=places)
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


def shock_law(fit: Fit) -> Figure:
    """The fitted distribution function of the shocks: one per player or one for all, with bands.

    >>> flexible = dg.BayesianGame(payoff, shock=dg.FlexibleShock())
    >>> estimated = dg.MaximumLikelihood(flexible, fixed={"cost": -1.0}).fit(markets)
    >>> dg.plot.shock_law(estimated).axes[0].get_xlabel()
    'Shock, as a cost of acting'
    """
    players: Sequence[str | None] = owners(fit) or [None]
    figure, (panel,) = panels(1, (5.5, 4.0))
    for k, player in enumerate(players):
        law, label = fitted_law(fit, player), plain(player or "Estimate")
        if law.low is not None:
            panel.fill_between(
                law.costs, law.low, law.high, color=line(k)["color"], alpha=0.2, lw=0
            )
            label += ", with 95% band"
        panel.plot(law.costs, law.probabilities, label=label, **line(k))
    panel.set(xlabel="Shock, as a cost of acting", ylabel="Cumulative probability", ylim=(0, 1))
    legend(figure, panel)
    return figure


def order_probabilities(fit: Fit, markets: Markets, over: str | None = None) -> Figure:
    """Each order's probability with its 95% interval, along a column or by distinct market.

    Along a column, the other columns are those of the first market.

    >>> ordered = dg.SequentialGame(payoff, ["A > B", "B > A"])
    >>> estimated = dg.MaximumLikelihood(ordered, starts=1).fit(markets)
    >>> dg.plot.order_probabilities(estimated, markets).axes[0].get_ylabel()
    'Probability of the order'
    """
    game = _game(fit)
    if not isinstance(game, SequentialGame):
        raise DataError("order_probabilities needs the fit of a SequentialGame.")
    columns, rows = game.shares.sieve.columns, markets.rows()
    states = np.column_stack([np.zeros(markets.n_markets), *(rows.column(c) for c in columns)])
    kinds, firsts = np.unique(states, axis=0, return_index=True)
    by_kind = over is None and len(kinds) <= 30
    if by_kind:
        places, points = np.arange(len(kinds)), taken(markets, firsts)
    else:
        over = over or columns[0]
        values = np.asarray(rows.column(over))
        levels = np.unique(values)
        places = levels if len(levels) <= 30 else np.linspace(levels[0], levels[-1], 50)
        points = _repeated(markets, 0, len(places)).with_column(over, places)
    shares = order_shares(fit, points)
    centres, errors = (
        np.reshape(x, (len(places), -1)) for x in (shares.estimates, shares.std_errors)
    )
    reach = critical_value(0.95, shares.degrees_of_freedom)
    low, high = (np.clip(centres + side * reach * errors, 0, 1) for side in (-1, 1))
    figure, (panel,) = panels(1, (6.5, 4.0))
    for k, order in enumerate(game.orders):
        if by_kind:
            shifted = places + 0.5 * ((k + 0.5) / len(game.orders) - 0.5)
            panel.vlines(shifted, low[:, k], high[:, k], color=marks(k)["color"])
            panel.plot(shifted, centres[:, k], label=plain(order), **marks(k))
        else:
            panel.fill_between(
                places, low[:, k], high[:, k], color=line(k)["color"], alpha=0.2, lw=0
            )
            panel.plot(places, centres[:, k], label=plain(order), **line(k))
    if by_kind:
        labels = [", ".join(f"{x:g}" for x in kind[1:]) for kind in kinds]
        panel.set_xticks(places, labels, rotation=45 * (len(kinds) > 6))
    label = over or ", ".join(columns) or "All markets"
    panel.set(xlabel=plain(label), ylabel="Probability of the order", ylim=(-0.03, 1.03))
    legend(figure, panel)
    return figure


def entry_thresholds(
    fit: Fit | thresholds.Thresholds, markets: Markets | None = None, variable: str | None = None
) -> Figure:
    """Entry thresholds and those per firm, with 95% intervals, from `dg.entry_thresholds` or from
    its arguments.

    >>> towns = dg.designs.like_firms().draw(0, 400)
    >>> ordered = dg.MaximumLikelihood(dg.SymmetricEntryGame(towns)).fit(towns)
    >>> dg.plot.entry_thresholds(ordered, towns, "people").axes[1].get_ylabel()
    'people per firm'
    """
    given: Any = fit, markets, variable
    found = fit if isinstance(fit, thresholds.Thresholds) else thresholds.entry_thresholds(*given)
    found._require_one("A plot")
    figure, axes = panels(2)
    for panel, kind, ending in zip(axes, ("threshold", "per_firm"), ("", " per firm"), strict=True):
        names = [name for name in found.names if name.startswith(kind)]
        firms = np.arange(1, len(names) + 1)
        panel.vlines(
            firms, *np.transpose([found.conf_int(name) for name in names]), color=COLOURS[0]
        )
        panel.plot(firms, [found[name] for name in names], **marks(0))
        panel.set(xlabel="Number of firms", ylabel=plain(found.variable) + ending, xticks=firms)
    return figure


def sampling_distributions(study: Study, names: Sequence[str] | None = None) -> Figure:
    """Each estimator's estimates over a study's converged replications, with the truth.

    >>> study = dg.monte_carlo(design, design.estimator, n_markets=400, replications=20, key=0)
    >>> dg.plot.sampling_distributions(study, ["rivals"]).axes[0].get_xlabel()
    'rivals'
    """
    runs = study.estimators
    known = list(dict.fromkeys(n for run in runs.values() for n in run.names if n not in run.fixed))
    require_known("parameter", as_names(names) or known[:1] or ["any"], known)
    shown = as_names(names) or known
    figure, axes = panels(len(shown))
    for panel, name in zip(axes, shown, strict=True):
        having = {label: run for label, run in runs.items() if name in run.names}
        samples = [run.estimates[run.converged, run.names.index(name)] for run in having.values()]
        edges = np.histogram_bin_edges(
            np.concatenate(samples), bins=min(30, 5 + study.replications // 10)
        )
        for (label, run), sample in zip(having.items(), samples, strict=True):
            failed = f" ({(~run.converged).sum()} failed)" * (not run.converged.all())
            style = line(list(runs).index(label)) | {"histtype": "step", "linewidth": 1.5}
            panel.hist(sample, edges, label=plain(label) + failed, **style)
        panel.axvline(run.truth[run.names.index(name)], color="black", linewidth=1, label="Truth")
        panel.set(xlabel=plain(name), ylabel="Replications")
    legend(figure, axes[0])
    return figure


def traces(fit: Fit, names: Sequence[str] | None = None) -> Figure:
    """Each chain of a `QuasiBayes` fit, draw by draw.

    >>> sampled = dg.QuasiBayes(dg.MaximumLikelihood(game), draws=200).fit(markets, 0)
    >>> len(dg.plot.traces(sampled, ["rivals"]).axes[0].lines)
    4
    """
    draws = getattr(getattr(fit, "details", None), "draws", None)
    if draws is None:
        raise DataError("This fit has no chains. Fit with QuasiBayes(estimator) first.")
    require_known("parameter", as_names(names), fit.names)
    shown = as_names(names) or [n for n in fit.names if n not in (*fit.fixed, *fit.hidden)]
    figure, axes = panels(len(shown), (5.0, 2.2), columns=2)
    for panel, name in zip(axes, shown, strict=True):
        for k, chain in enumerate(np.asarray(draws)[:, :, fit.names.index(name)]):
            panel.plot(
                chain, color=line(k)["color"], linewidth=0.5, alpha=0.8, label=f"Chain {k + 1}"
            )
        panel.set(xlabel="Draw", ylabel=plain(name))
    legend(figure, axes[0])
    return figure
