"""The names of a linear payoff's parameters, and where each coefficient is among them."""

import itertools
from typing import NamedTuple

import numpy as np

from diffgames.data import Markets
from diffgames.inputs import limits, require_known
from diffgames.payoffs.across import Channels

SQUARE = "square"

# Where each coefficient is in the parameter vector, or -1 where there is none. Nested tuples.
Places = tuple


def frozen(places: np.ndarray) -> Places:
    """An array as nested tuples, which a static field can hold."""
    return tuple(frozen(part) for part in places) if places.ndim > 1 else tuple(places.tolist())


class Form(NamedTuple):
    """Which parameters a payoff has. With a `square`, actions are quantities, and all have the
    first's parameters."""

    common: set[str]  # to all players
    generic: set[str]  # to all actions
    effects: list[str]
    others: tuple[str, ...]  # the rivals who have effects of their own, or only ""
    channels: Channels
    counts: tuple[int, ...]  # of each player's actions
    square: bool
    means: tuple[str, ...]


def layout(
    markets: Markets, form: Form
) -> tuple[tuple[str, ...], Places, Places, Places | None, Places | None]:
    """The names, and the places of the terms', the rivals', the square's and the peers' means'."""
    players, terms, actions = markets.players, markets.terms, range(markets.n_actions - 1)
    stems = {term: (stem, a) for stem, own in markets.by_action for a, term in enumerate(own)}
    numbered, names = markets.n_actions > 2 and not form.square, dict[str, int]()

    def having(action: int) -> set[str]:
        return {x for x, count in zip(players, form.counts, strict=True) if action + 1 < count}

    def place(player: str, stem: str, label: str, action: int) -> int:
        if player not in having(0 if form.square and stem != SQUARE else action):
            return -1
        limits.require_within("parameters", len(names) + 1, limits.PARAMETERS, "Share some.")
        return names.setdefault(label if stem in form.common else f"{player}.{label}", len(names))

    def of_term(player: str, term: str, action: int, prefix: str = "") -> int:
        stem, own = stems.get(term, (term, action))
        ending = f"[{action + 1}]" * (numbered and term not in stems and term not in form.generic)
        return place(player, stem, prefix + stem + ending, action) if own == action else -1

    def of_effect(player: str, effect: str, other: str, action: int, channel: int) -> int:
        # Rivals who lack an action have no effect through it.
        rivals = {other} if other else set(players) - {player}
        source = 0 if form.square else form.channels.source(action, channel)
        if other == player or (markets.peers is None and not rivals & having(source)):
            return -1
        label = effect.replace("rivals", f"rivals[{other}]", 1) if other else effect
        return place(
            player, effect, label + form.channels.ending(action, channel) * numbered, action
        )

    ways = list(itertools.product(form.others, range(form.channels.size)))
    term_places = np.full((len(players), len(actions), len(terms)), -1)
    rival_places = np.full((len(players), len(actions), len(ways), len(form.effects)), -1)
    square_places = np.full(len(players), -1)
    cells = [
        (k, effect, a, j * form.channels.size + m, other, m)
        for (k, effect), (j, other), a, m in itertools.product(
            enumerate(form.effects), enumerate(form.others), actions, range(form.channels.size)
        )
    ]
    # Each player's own parameters come first, and the shared ones last.
    for sharing, (i, player) in itertools.product((False, True), enumerate(players)):
        for (k, term), a in itertools.product(enumerate(terms), actions):
            if markets.uses[i][k] and (stems.get(term, (term,))[0] in form.common) == sharing:
                term_places[i, a, k] = of_term(player, term, a)
        if form.square and (SQUARE in form.common) == sharing:
            square_places[i] = place(player, SQUARE, SQUARE, 1)
        for k, effect, a, way, other, m in () if sharing else cells:
            if effect not in form.common:
                rival_places[i, a, way, k] = of_effect(player, effect, other, a, m)
    means = [[of_term(players[0], term, a, "peers.") for a in actions] for term in form.means]
    for (k, effect, a, way, other, m), (i, player) in itertools.product(cells, enumerate(players)):
        if effect in form.common:
            rival_places[i, a, way, k] = of_effect(player, effect, other, a, m)
    optional = frozen(square_places) if form.square else None, frozen(np.array(means)) or None
    return tuple(names), frozen(term_places), frozen(rival_places), *optional


def named(
    names: tuple[str, ...], terms: tuple[str, ...], effects: list[str] | None, what: str
) -> set[str]:
    """The terms and any effects with these names. A category's name stands for all its columns."""
    found: set[str] = set()
    for name in names:
        if name == "rivals" and effects is not None:
            found.update(effects)
        elif name in (known := [*terms, *(effects or ())]):
            found.add(name)
        else:
            stems = (f"{name}[", f"C({name})[")
            levels = [term for term in terms if term.startswith(stems) and ":" not in term]
            if not levels:
                require_known(what, [name], known)
            found.update(levels)
    return found
