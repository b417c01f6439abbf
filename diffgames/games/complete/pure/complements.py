"""Exact probabilities where more rivals raise every gain.

Pure equilibria are then nested, and differ by at least two firms. Those above a profile depend only
on its outsiders' shocks, and those below only on its entrants'. In either group, the probability
that some chain of further equilibria holds is a sum of products over firms. Inclusion and exclusion
over the chains gives each rule: a priority, or the most profitable first, plays the largest.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.games.complete.pure.problem import Acts, Problem, every_profile, per_player

MOST_PLAYERS = 10  # the work nearly triples with each
DENSE = 20_000  # pairs of sums up to which products with 0/1 matrices beat indexing

# Firms that keep their action when the first number of their group have switched, but not when the
# second have. With -1 they never switch within the chain, and a first number of the group's size
# puts no condition.
Block = tuple[int, int]
Needs = tuple[tuple[Block, int], ...]  # how many firms each block has yet to get


class _Plan(NamedTuple):
    """Sums over the ways to deal firms to blocks, one firm at a stage, shared among all chains.

    A term adds, to a sum, one of the stage before times the firm's probability of a block.
    """

    blocks: Float[np.ndarray, "switched blocks"]  # each as a difference of the `keeps`
    stages: list[Int[np.ndarray, "3 terms"]]  # each term's sum, earlier sum and block
    chains: list[tuple[int, ...]]  # the last stage has a sum for each


def _chains(last: int, most: int) -> Iterator[tuple[int, ...]]:
    """The rising numbers of switched firms, from `last`, at which equilibria can lie."""
    yield (last,)
    for following in range(last + 2, most + 1):
        yield from ((last, *rest) for rest in _chains(following, most))


def _needs(chain: tuple[int, ...], size: int) -> Needs:
    switching = [((low, high - 1), high - low) for low, high in itertools.pairwise(chain)]
    first, rest = ((size, chain[0] - 1), chain[0]), ((chain[-1], -1), size - chain[-1])
    return tuple(each for each in (first, *switching, rest) if each[1])


@functools.cache
def _plan(size: int, most: int, anywhere: bool = False) -> _Plan:
    """Chains start where nobody has switched, unless they may start `anywhere`."""
    chains = [chain for first in range(1 + size * anywhere) for chain in _chains(first, most)]
    stages = []
    sums = [_needs(chain, size) for chain in chains]
    blocks: dict[Block, int] = {}
    for _ in range(size):
        earlier: dict[Needs, int] = {}
        terms = []
        for place, needs in enumerate(sums):
            for block, _ in needs:
                left = tuple((b, n - (b == block)) for b, n in needs if (b, n) != (block, 1))
                before = earlier.setdefault(left, len(earlier))
                terms.append((place, before, blocks.setdefault(block, len(blocks))))
        sums = list(earlier)
        stages.append(np.array(terms).T)
    (low, high), picks = np.array(list(blocks)).T, np.eye(size + anywhere, size + 2)
    return _Plan(picks[:, low] - picks[:, high], stages[::-1], chains)


def _by_length(keeps: Float[Array, "firms switched ..."], most: int) -> Float[Array, "lengths ..."]:
    """The probability that the group keeps its actions and a chain holds too, summed over the
    chains of each length in which at most so many switch."""
    if not len(keeps):
        return jnp.ones((1, *keeps.shape[2:]))
    plan = _plan(len(keeps), most)
    lengths = np.eye(most // 2 + 1)[[len(chain) - 1 for chain in plan.chains]]
    return jnp.moveaxis(_by_chain(keeps[:, : len(keeps)], plan) @ lengths, -1, 0)


def _by_chain(keeps: Float[Array, "firms switched ..."], plan: _Plan) -> Float[Array, "... chains"]:
    sums, firms = jnp.ones((*keeps.shape[2:], 1)), jnp.unstack(jnp.moveaxis(keeps, 1, -1))
    for own, (place, before, block) in zip(firms, plan.stages, strict=True):
        chances, width = own @ plan.blocks[:, block], place[-1] + 1
        if width * sums.shape[-1] <= DENSE:
            sums = (sums @ np.eye(sums.shape[-1])[:, before] * chances) @ np.eye(width)[place]
        else:
            terms = sums[..., before] * chances
            sums = jnp.zeros((*terms.shape[:-1], width)).at[..., place].add(terms)
    return sums


def _keeps(problem: Problem, acts: Acts, number: Int[Array, ""] | int) -> Array:
    """The probability that each firm keeps its action when 0, 1, ... of its own group switch."""
    switched = np.arange(problem.size)[None]
    counts = jnp.where(jnp.reshape(acts, (-1, 1)), number - 1 - switched, number + switched)
    return problem.prefers(acts, problem.at_counts(counts))


def _weight(problem: Problem, above: int, below: int) -> float:
    """That of a chain with so many equilibria above and below the one that is played."""
    sign = (-1.0) ** (above + below)
    if problem.rule.kind == "equal":  # 1 / (1 + k) is the integral of (1 - t)^k
        return sign / (1 + above + below)
    return sign * (problem.rule.kind == "only" or below == 0)


def _combined(problem: Problem, above: Array, below: Array) -> Array:
    """The rule's probability, from the sums by length of the outsiders and of the entrants."""
    weights = {pair: _weight(problem, *pair) for pair in np.ndindex(len(above), len(below))}
    terms = (w * above[a] * below[b] for (a, b), w in weights.items() if w)
    return functools.reduce(jnp.add, terms) @ problem.weights


def of_profile(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of one profile."""
    size, number = problem.size, jnp.sum(acts)
    keeps, most_enter = _keeps(problem, acts, number), 2 * number > size
    # Either group is filled up with firms that never switch. The smaller has only short chains.
    larger = per_player(acts == most_enter, keeps)
    long = _by_length(jnp.where(larger, keeps, 1.0), size)
    short = _by_length(jnp.where(larger, 1.0, keeps), size // 2)
    return jnp.where(most_enter, _combined(problem, short, long), _combined(problem, long, short))


def of_profiles(problem: Problem) -> Float[Array, " profiles"]:
    """The probability of every profile."""
    size, acts = problem.size, every_profile(problem.size)

    def group(acting: bool, number: int) -> Float[Array, "lengths profiles nodes"]:
        members = acts[acts.sum(1) == number] == acting
        firms = np.nonzero(members)[1].reshape(len(members), -1).T
        keeps = _keeps(problem, np.full(size, acting), number)[firms]
        return _by_length(keeps.swapaxes(1, 2), len(firms))

    groups = [(group(False, n), group(True, n)) for n in range(size + 1)]
    order = np.argsort(np.argsort(acts.sum(1), kind="stable"))
    return jnp.concatenate([_combined(problem, *both) for both in groups])[order]


def of_count(problem: Problem, acts: Acts) -> Float[Array, ""]:
    """The probability of this number of entrants, from the chains through it."""
    size = problem.size
    plan, weights = _plan(size, size, True), []
    for chain in plan.chains:
        own = {n: _weight(problem, len(chain) - 1 - k, k) for k, n in enumerate(chain)}
        weights.append([own.get(number, 0.0) for number in range(size + 1)])
    stays_out = problem.prefers(np.zeros(size, bool), problem.gains)
    keeps = jnp.concatenate([stays_out, jnp.ones_like(stays_out[:, :1])], axis=1)
    return problem.weights @ _by_chain(keeps, plan) @ jnp.array(weights)[:, jnp.sum(acts)]
