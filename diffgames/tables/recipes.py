"""A recipe: what `from_table` was asked for and what it learned, as plain data to use again."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from diffgames.inputs import DataError, as_names, limits, quoted
from diffgames.tables import actions
from diffgames.tables.formulas import learned, replayable, templates, terms
from diffgames.tables.formulas.learned import Learned
from diffgames.tables.sources import LoadedRecipe

Recipe = dict[str, Any]
SAMPLING = ("cluster", "weights", "counts")
PANEL = ("period", "previous")  # only a panel's recipe has these
OPTIONAL = (*PANEL, "alike", "directed", "action_names")
OPTIONS = ("players", "market", "player", "available", *SAMPLING, "keep", *OPTIONAL)
WAYS = 2  # of clustering


def make(given: Any, options: dict[str, Any], like: Any) -> Recipe:
    """What to build: from the arguments, or from an earlier fit."""
    options = options | {
        name: list(_names(name, options[name])) for name in ("keep", "market", "players")
    }
    for option in ("available", "previous"):
        if not isinstance(options[option], str | Mapping | None):
            raise DataError(f"{option} must name a column, or be a dict from player to column.")
        if isinstance(options[option], Mapping):
            options[option] = {str(who): str(name) for who, name in options[option].items()}
    if not isinstance(options["period"], str | None):
        raise DataError("period must be the name of one column.")
    if not isinstance(options["player"], str | None):
        raise DataError("player must be the name of one column. For a list, use players=.")
    labels = options["action_names"] = actions.labels_of(options["action_names"])
    formulas = list(_names("formulas", given))
    if own := actions.templates_in(formulas):
        if labels is None and getattr(like, "recipe", None):
            labels = opened(like.recipe).get("action_names")
        options["by_action"], formulas = own, [actions.written_out(x, labels) for x in formulas]
    if like is None:
        if not formulas:
            raise DataError("Give a formula for each player, such as 'WalMart ~ population'.")
        limits.require_within("players", len(formulas), limits.PLAYERS, "Pool the small ones.")
        if options["alike"] and len(formulas) > 1:
            raise DataError(
                "With alike=True the players share one formula, and there is one for each. Give a "
                "template, such as 'active{player} ~ size' with players=, or leave out alike=."
            )
        used = {name: x for name, x in options.items() if x is not None or name not in OPTIONAL}
        return used | {"formulas": formulas}
    if getattr(like, "recipe", None) is None:
        raise DataError(
            "like= needs a fit or markets that were built by from_table. For others, use "
            "from_arrays, or with_term on the old markets."
        )
    recipe = opened(like.recipe)
    if formulas:
        recipe |= {"formulas": formulas, "loaded": False}
        if len(formulas) != len(recipe["states"]):
            raise DataError(f"The fit has {len(recipe['states'])} formulas. Pass them all.")
    if recipe.get("loaded"):
        _require_replayable(recipe)
    # Only a dynamic game is sure to use last actions. Markets could be for any game.
    recipe["needs_links"] = not hasattr(like, "game") or hasattr(like.game, "states")
    stated = {name: value for name, value in options.items() if value}
    return recipe | stated | {name: [] for name in ["missing_values"] if options[name] == []}


def opened(text: str) -> Recipe:
    """A fit's recipe. It may come from a file, so nothing about it is taken for granted."""
    try:
        recipe = json.loads(text)
        whole = isinstance(recipe, dict) and _is_whole(recipe)
    except (KeyError, RecursionError, TypeError, ValueError):
        whole = False
    if not whole:
        raise learned.damaged()
    return recipe | ({"loaded": True} if isinstance(text, LoadedRecipe) else {})


def sampling_arrays(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options with a made-up column's name in place of each array, and those columns."""
    options, arrays = dict(options), {}
    for option in SAMPLING:
        value = options[option]
        several = option == "cluster" and isinstance(value, list | tuple) and _are_ways(value)
        names = []
        for k, each in enumerate(value if several else [] if value is None else [value]):
            if not isinstance(each, str):
                arrays[name := f"{option}={f'[{k}]' * several}"] = _one_axis(option, each)
            names.append(each if isinstance(each, str) else name)
        names = list(dict.fromkeys(names))
        options[option] = names if len(names) > 1 else next(iter(names), None)
    return options, arrays


def action_state(recipe: Recipe, key: str) -> Learned | None:
    """What a left side learned, if the recipe is a fit's."""
    if "states" not in recipe:
        return None
    state = recipe.get("actions", {}).get(key)
    return Learned(format_1="actions" not in recipe) if state is None else Learned.from_json(state)


def _names(option: str, value: str | Sequence[str] | None) -> tuple[str, ...]:
    try:
        return as_names(value)
    except TypeError:
        raise DataError(f"{option} must be text or a list of it, not {value!r}.") from None


def _are_ways(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether a list gives ways to cluster, as opposed to each row's cluster."""
    if len(items) > WAYS and all(np.ndim(item) for item in items[: WAYS + 1]):
        raise too_many_ways(items)
    return len(items) <= WAYS and all(isinstance(item, str) or np.ndim(item) for item in items)


def too_many_ways(items: Sequence[object]) -> DataError:
    """The error for three or more ways of clustering."""
    named = f" ({quoted(items, 5)})" if all(isinstance(item, str) for item in items) else ""
    return DataError(
        f"cluster= has {len(items)} items{named}. Give a column, two for clustering in two ways, "
        "or a value for each row."
    )


def _one_axis(option: str, values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, Mapping | set) or not hasattr(values, "__len__") or np.ndim(values) != 1:
        raise DataError(f"{option}= must be a column's name, or an array with a value per row.")
    return values


def _is_whole(recipe: Recipe) -> bool:
    def names(value: Any, most: int, least: int = 0) -> bool:
        if not (isinstance(value, list) and least <= len(value) <= most):
            return False
        return all(isinstance(name, str) and len(name) <= limits.FORMULA for name in value)

    def optional(value: object) -> bool:
        return value is None or names([value], 1)

    def by_player(value: object) -> bool:
        listed = isinstance(value, dict) and names(list(value.values()), limits.PLAYERS)
        return listed or optional(value)

    cluster, step = recipe["cluster"], recipe.get("step", ["units", 1.0])
    return (
        names(recipe["formulas"], limits.PLAYERS, 1)
        and names(recipe["players"], limits.PLAYERS, 1)
        and all(names(recipe[name], limits.TERMS) for name in ("terms", "market", "keep"))
        and names(recipe.get("missing_values") or [], limits.TERMS)
        and names(recipe.get("action_names", []), limits.ACTIONS)
        and names(recipe.get("by_action", []), limits.TERMS * ("action_names" in recipe))
        and all(optional(recipe[name]) for name in ("player", "weights", "counts"))
        and (optional(cluster) or names(cluster, WAYS, WAYS))
        and by_player(recipe["available"])
        and by_player(recipe.get("previous"))
        and optional(recipe.get("period"))
        and [*map(type, step)] == [str, float]
        and 0 < step[1] < np.inf
        and isinstance(recipe["states"], list)
        and len(recipe["states"]) == len(recipe["formulas"])
        and isinstance(recipe.get("actions", {}), dict)
        and type(recipe["n_actions"]) is int
        and 2 <= recipe["n_actions"] <= limits.COUNT
    )


def _require_replayable(recipe: Recipe) -> None:
    """Check a saved fit's formulas before the table is even opened."""
    remedy = "Compute the longer terms as columns of the table."
    first_left = terms.split(recipe["formulas"][0])[0]  # a template's runs once for each player
    length = sum(map(len, recipe["formulas"])) + len(first_left) * len(recipe["players"])
    limits.require_within("characters in the formulas", length, 10 * limits.FORMULA, remedy)
    on_the_left: dict[str, Any] = {}
    for state in recipe.get("actions", {}).values():
        on_the_left |= Learned.from_json(state).statistics
    for formula, state in zip(recipe["formulas"], recipe["states"], strict=True):
        left, right = terms.split(formula)
        replayable.require(left, on_the_left)
        replayable.require(templates.untemplate(right)[0], Learned.from_json(state).statistics)
