"""From the flags of `diffgames fit` to markets, a game and an estimator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

import diffgames as dg
from diffgames.cli.flags import Flags
from diffgames.estimators import pairings
from diffgames.inputs import DataError, require_known

if TYPE_CHECKING:
    from diffgames.estimators.estimator import AbstractEstimator

SHOCKS = {"logistic": "Logistic", "normal": "Normal", "flexible": "FlexibleShock"}
GAMES = ("bayesian", "complete", "sequential", "incumbent", "symmetric", "dynamic")
WITH_A_GAME = {
    "likelihood": ("MaximumLikelihood", ("covariance", "outcome", "where")),
    "two-step": ("PseudoLikelihood", ("degree",)),
    "npl": ("PseudoLikelihood", ("degree",)),
    "epl": ("EfficientPseudoLikelihood", ("degree",)),
    "gmm": ("GMM", ("weighting", "degree", "where")),
    "msm": ("SimulatedMoments", ("draws",)),
    "msl": ("SimulatedLikelihood", ("draws",)),
    "smd": ("SieveMinimumDistance", ("weighting",)),
}
WITHOUT_A_GAME = {
    "pairwise": ("PairwiseDifference", "unit"),
    "excluded": ("ExcludedRegressors", "excluded"),
}
ESTIMATORS = (*WITH_A_GAME, *WITHOUT_A_GAME)
TABLE = ("player", "period", "previous", "available", "weights", "counts", "missing", "alike")
LINKS = ("links", "directed")
RULES = {
    "best-reply-path": "BestReplyPath",
    "least": "LeastEquilibrium",
    "greatest": "GreatestEquilibrium",
}
READING = ("encoding", "separator", "decimal", "thousands", "sheet", "header_row")


def _names(listed: str) -> list[str] | None:
    return None if listed == "all" else Flags({"names": listed}).listed("names")


def searches(estimator: Any, profile: str | None, confidence_set: str | None) -> dict[str, Any]:
    """The functions of markets that `--profile` and `--confidence-set` ask for."""
    found = {}
    if profile:
        found["profile"] = functools.partial(dg.profile_intervals, estimator, names=_names(profile))
    if confidence_set:
        game: Any = getattr(estimator, "game", None)
        names = _names(confidence_set)
        found["confidence set"] = functools.partial(dg.confidence_set, game, names=names)
    return found


def searched(file: str, formulas: list[str], given: dict[str, Any]) -> dg.Intervals:
    """The sets that the flags describe."""
    flags = Flags(given)
    asked, options = flags.take("profile", "confidence_set"), flags.take("level")
    if len(asked) > 1:
        raise DataError("Give only one of --profile and --confidence-set.")
    if "profile" in asked:
        return dg.profile_intervals(
            *build(file, formulas, flags.left), _names(asked["profile"]), **options
        )
    options |= flags.take("cells", "best_fit") | flags.unknowns()
    kept = [options["cells"]] if "cells" in options else []
    markets, game = _game(None, flags, lambda keep: _read(file, formulas, flags, keep + kept))
    flags.require_used("--confidence-set")
    return dg.confidence_set(game, markets, _names(asked["confidence_set"]), **options)


def _read(file: str, formulas: list[str], flags: Flags, keep: list[str]) -> dg.Markets:
    layout = dict(players=flags.listed("players") or None, market=flags.listed("market") or None)
    options: dict[str, Any] = layout | flags.take(*TABLE, *LINKS, *READING)
    options["action_names"] = flags.listed("action_names") or None
    options["cluster"] = flags.listed("cluster") or None
    if "missing_values" in flags.left:
        options["missing_values"] = flags.listed("missing_values")
    if flags.left.get("where", "unique") != "unique":
        keep = [*keep, flags.left["where"]]
    return dg.Markets.from_table(file, formulas, keep=keep, **options)


def build(file: str, formulas: list[str], given: dict[str, Any]) -> tuple[Any, dg.Markets]:
    """The estimator and the markets that the flags describe."""
    flags = Flags(given)
    method = flags.left.pop("estimator", None)
    require_known("estimator", [method] if method else [], ESTIMATORS)
    read = functools.partial(_read, file, formulas, flags)
    if method in WITHOUT_A_GAME:
        name, flag = WITHOUT_A_GAME[method]
        if not (terms := flags.listed(flag)):
            raise DataError(f"--estimator {method} needs --{flag}: a term, or one per player.")
        markets, use = read([]), f"--estimator {method}, which takes no game"
        options = flags.bounds() if method == "pairwise" else {}
        estimator = getattr(dg, name)(**{flag: terms[0] if len(terms) == 1 else terms}, **options)
    else:
        kind = flags.left.get("game", GAMES[0])
        markets, game = (_mixture if "types" in flags.left else _game)(method, flags, read)
        suited = (
            flag for flag, (name, _) in WITH_A_GAME.items() if name in pairings.suited(game)[0]
        )
        method = method or next(suited, "likelihood")
        name, own = WITH_A_GAME[method]
        options = flags.take(*own, "max_steps") | ({"steps": 1} if method == "two-step" else {})
        options |= flags.unknowns()
        estimator, use = getattr(dg, name)(game, **options), f"--game {kind} --estimator {method}"
    flags.require_used(use)
    return estimator, markets


def is_light(estimator: AbstractEstimator, markets: dg.Markets) -> bool:
    """Whether the fit will take far less time than its compilation."""
    game = getattr(estimator, "game", None)
    if game and (game.offers("hidden_types") or markets.peers):
        return False
    if game and game.is_dynamic:  # its cost follows the states, not the rows
        return max(game.states.kinds) * game.states.n_states**2 <= 100_000
    return bool(game and game.acts_independently()) and markets.covariates.size <= 100_000


def _mixture(
    method: str | None, flags: Flags, read: Callable[[list[str]], dg.Markets]
) -> tuple[dg.Markets, dg.AbstractGame]:
    """The markets, and the game with the hidden types of `--types`."""
    listed, by = flags.listed("types"), flags.listed("types_by")
    options = flags.take("stay", "initial", *["nodes"] * (listed == ["normal"]))
    try:
        levels = [] if listed == ["normal"] else [*map(float, listed)]
        types = levels if len(levels) > 1 else int(listed[0]) if levels else "normal"
    except ValueError:
        raise DataError(
            "Write --types as a number, as normal, or as levels such as 0,1,2."
        ) from None
    markets, game = _game(method or "likelihood", flags, lambda keep: read(keep + by))
    return markets, dg.Mixture(game, types, varying=flags.listed("varying"), by=by, **options)


def _game(
    method: str | None, flags: Flags, read: Callable[[list[str]], dg.Markets]
) -> tuple[dg.Markets, dg.AbstractGame]:
    """The markets and the game."""
    require_known("game", [kind := flags.left.pop("game", GAMES[0])], GAMES)
    if kind == "incumbent":
        if not {"share", "potential"} <= set(flags.left):
            raise DataError(
                "--game incumbent needs --share, the column of the incumbent's share, and "
                "--potential, a column or the number of potential entrants."
            )
        options = flags.take("share", "potential")
        if options["potential"].isdigit():
            options["potential"] = int(options["potential"])
        markets = read([name for name in options.values() if isinstance(name, str)])
        options |= _shock(flags) | {"selection": _selection(flags)}
        return markets, dg.IncumbentGame(markets, **options)

    if kind == "symmetric":
        markets, parts = read([]), {name: flags.listed(name) for name in ("size", "costs")}
        return markets, dg.SymmetricEntryGame(markets, flags.left.pop("most", None), **parts)

    by = flags.listed("order_by") if kind == "sequential" else []
    markets = read(by)
    lists = ("shared", "rivals_by", "generic", "peer_means")
    shape: dict[str, Any] = {name: flags.listed(name) for name in lists}
    payoff = dg.LinearPayoff(
        markets, **shape, across=_across(flags), **flags.take("rivals", "quantity")
    )
    if kind == "dynamic":
        return markets, _dynamic(markets, payoff, flags)
    selection = _selection(flags)
    if kind == "bayesian":
        options = _shock(flags) | flags.take("market_effect", "nodes")
        return markets, dg.BayesianGame(payoff, selection=selection, **options)
    if kind == "sequential":
        orders = flags.listed("orders")
        options = _shock(flags) | flags.take("first_mover")
        options["orders"] = "all" if orders in ([], ["all"]) else orders
        return markets, dg.SequentialGame(payoff, order_by=by, selection=selection, **options)
    options = flags.take("shock_per", "market_effect", "nodes", "pure")
    if "pure" in options:
        options |= _shock(flags, "normal") | flags.take("draws")
    elif flags.left.pop("shock", "normal") != "normal":
        raise DataError("--game complete has normal shocks. Leave out --shock, or add --pure.")
    if "pure" in options or (method and "play" in pairings.NEEDS[WITH_A_GAME[method][0]]):
        options.setdefault("shock_per", "action")
    return markets, dg.CompleteInformationGame(payoff, selection=selection, **options)


def _across(flags: Flags) -> Any:
    if flags.left.get("across") in (None, "pairs", "same"):
        return {"pairs": True, "same": False}.get(flags.left.pop("across", None))
    form = "pairs, same, or name=FILE,... with a matrix of numbers and commas alone in each file"
    try:
        return flags.pairs(
            "across", lambda x: np.loadtxt(x, delimiter=",", encoding="utf-8-sig"), form
        )
    except OSError as error:
        raise DataError(f"Cannot read a file of --across: {error} Write it as {form}.") from None


def _dynamic(panel: dg.Markets, payoff: dg.AbstractPayoff, flags: Flags) -> dg.DynamicGame:
    if "discount" not in flags.left:
        raise DataError("--game dynamic needs --discount, such as 0.95, even to estimate it.")
    bins = {name: int(x) if x.is_integer() else x for name, x in flags.values("bins").items()}
    form = "name=a:b:c, such as pop=1:2:3:4:5"
    values = flags.pairs("values", lambda own: [*map(float, own.split(":"))], form)
    own = own_transitions(flags)
    moves: dict[str, Any] = {"transition": own} if own else flags.take("transition")
    moves |= flags.take("by_profile") if own or not moves else {}
    moves["last_actions"] = not flags.left.pop("no_last_actions", False)
    states = dg.States(panel, flags.listed("moving"), bins=bins, values=values, **moves)
    options = _shock(flags) | flags.take("discount", "entry", "scrap", "moves", "exit")
    return dg.DynamicGame(payoff, states, estimate=flags.listed("estimate"), **options)


def own_transitions(flags: Flags) -> dict[str, Any]:
    """The terms of `--independent`, each with its file or with None."""
    items = (item.partition("=") for item in flags.listed("independent"))
    return {name.strip(): file.strip() or None for name, _, file in items}


def _shock(flags: Flags, default: str = "logistic") -> dict[str, Any]:
    name = flags.left.pop("shock", default)
    require_known("shock", [name], SHOCKS)
    return {"shock": getattr(dg, SHOCKS[name])()}


def _selection(flags: Flags) -> dg.AbstractSelection | None:
    known = ("selection", "best_for", "nearest_to", "priority", "most_profitable")
    rules = [flag for flag in known if flag in flags.left]
    if len(rules) > 1:
        raise DataError(
            "Give only one of --selection, --best-for, --nearest-to, --priority and "
            "--most-profitable."
        )
    if rules == ["priority"]:
        return dg.Priority(flags.listed("priority"))
    if flags.left.pop("most_profitable", False):
        return dg.MostProfitable()
    if rules == ["best_for"]:
        return dg.BestFor(flags.left.pop("best_for"))
    if rules == ["nearest_to"]:
        try:
            target = [float(item) for item in flags.listed("nearest_to")]
        except ValueError:
            raise DataError("Write --nearest-to as one probability per player: 1,0.") from None
        return dg.NearestTo(target)
    if (name := ",".join(features := flags.listed("selection"))) in RULES:
        return getattr(dg, RULES[name])()
    return dg.LogitSelection([item for item in features if item != "equal"]) if rules else None
