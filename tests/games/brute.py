"""Pure equilibria of drawn games by trying every profile, in NumPy."""

import itertools

import numpy as np


def played(table, costs, rule):
    """From gains [profiles, players] and costs [draws, players]: the mean probability of each
    profile under the rule, that it is the only equilibrium, and that it is one; and of none."""
    size = table.shape[1]
    acts = np.array(list(itertools.product([0, 1], repeat=size)))
    holds = np.stack(
        [np.all((gains > costs) == y, axis=1) for gains, y in zip(table, acts, strict=True)], 1
    )
    number = holds.sum(1, keepdims=True)
    if rule == "equal":
        chosen = holds / np.maximum(number, 1)
    else:
        ranks = np.argsort(np.argsort(costs - table[0])) if rule == "profit" else np.array([rule])
        scores = holds * (1 + 0.5**ranks @ acts.T)
        chosen = holds & (scores == scores.max(1, keepdims=True))
    return chosen.mean(0), (holds & (number == 1)).mean(0), holds.mean(0), np.mean(number == 0)


def gains(alone, effects, form=lambda count: count):
    """The table, where effects are a value for each player, or a matrix by player and rival."""
    acts = np.array(list(itertools.product([0, 1], repeat=len(alone))))
    if np.ndim(effects) == 2:
        return alone + acts @ (effects * (1 - np.eye(len(alone)))).T
    return alone + effects * form(acts.sum(1, keepdims=True) - acts)
