"""The all-equilibria solver against independent checks, pygambit and QuantEcon."""

import itertools
import json

import jax
import numpy as np

import diffgames as dg
from benchmarks.harness import in_own_process, peer, reference, seconds

solve_all = jax.jit(jax.vmap(dg.nash_equilibria))


def random_games(sizes, count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, *sizes, len(sizes)))


def listed(games):
    """Each equilibrium's game and strategies, and which games' lists are complete."""
    solved = jax.tree.map(np.asarray, solve_all(games))
    return np.nonzero(solved.found)[0], solved.strategies[solved.found], solved.complete


def values(games, strategies, player):
    """What each of a player's actions pays, for one profile of strategies per game."""
    table = np.moveaxis(games[..., player], player + 1, 1)
    for other in reversed(range(games.shape[-1])):
        if other != player:
            table = np.einsum("g...a,ga->g...", table, strategies[:, other, : table.shape[-1]])
    return table


def regret(games, strategies):
    """The most that a player gains by deviating."""
    gains = []
    for player in range(games.shape[-1]):
        own = values(games, strategies, player)
        gains.append(own.max(1) - np.sum(own * strategies[:, player, : own.shape[1]], axis=1))
    return np.max(gains, axis=0)


def _binary(acting):
    return np.stack([1 - acting, acting], axis=-1)


def _gains(games, acting):
    own = [values(games, _binary(acting), player) for player in range(acting.shape[1])]
    return np.stack([each[:, 1] - each[:, 0] for each in own], axis=1)


def _newton_system(games, acting, mixes):
    """The mixers' gains and minus their Jacobian, with the identity for the other players."""
    gains, identity = _gains(games, acting), np.eye(acting.shape[1])
    slopes = np.stack([_gains(games, acting + step) - gains for step in identity], axis=2)
    return gains * mixes, np.where(mixes[:, :, None] & mixes[:, None], -slopes, identity)


def indices(games, strategies):
    """The index of each equilibrium of a binary game."""
    acting = strategies[:, :, 1]
    return np.sign(np.linalg.det(_newton_system(games, acting, (acting > 0) & (acting < 1))[1]))


def multistart(games, seed=1):
    """Equilibria of binary games, by Newton's method from random points on every support."""
    random, owners, points = np.random.default_rng(seed), [], []
    for face in itertools.product((0, 1, 2), repeat=games.shape[-1]):
        mixes = np.array(face) == 2
        if mixes.sum() == 1:
            continue
        starts, steps = {0: (1, 0), 2: (1, 1), 3: (4, 10), 4: (12, 12), 5: (40, 14)}[mixes.sum()]
        owner = np.repeat(np.arange(len(games)), starts)
        own = games[owner]
        acting = np.where(mixes, random.uniform(size=(len(owner), len(face))), face)
        for _ in range(steps):
            gains, matrix = _newton_system(own, acting, np.broadcast_to(mixes, acting.shape))
            step = np.linalg.solve(matrix, gains[:, :, None])[:, :, 0]
            acting = np.clip(acting + step, -0.5, 1.5)
        valid = (np.abs(acting - 0.5) <= 0.5).all(1) & (regret(own, _binary(acting)) < 1e-11)
        owners.append(owner[valid])
        points.append(_binary(acting[valid]))
    return np.concatenate(owners), np.concatenate(points)


def unmatched(owners, strategies, other_owners, others, tolerance=1e-6):
    """How many of `others` are not among `strategies`. `owners` must be in order."""
    starts, stops = (np.searchsorted(owners, other_owners, side) for side in ("left", "right"))
    return sum(
        not np.any(np.abs(strategies[start:stop] - other).max((1, 2)) < tolerance)
        for start, stop, other in zip(starts, stops, others, strict=True)
    )


def gambit_games(gambit, games):
    kind = getattr(gambit, "StrategicGame", gambit.Game)  # pygambit 17 moved the constructor
    return [kind.from_arrays(*np.moveaxis(game, -1, 0)) for game in games]


def _by_gambit(gambit, games):
    owners, points = [], []
    for number, game in enumerate(gambit_games(gambit, games)):
        for profile in gambit.nash.enumpoly_solve(game).equilibria:
            owners.append(number)
            points.append([[chance for _, chance in profile[player]] for player in game.players])
    return np.array(owners), np.array(points, float)


def accuracy(tiny):
    if not tiny and (folder := reference("games")):
        print(f"{'reference game':28} known  found  largest error  complete")
        for path in sorted(folder.glob("*.json")):
            game = json.loads(path.read_text())
            solved, known = dg.nash_equilibria(game["payoffs"]), np.array(game["equilibria"])
            gaps = np.abs(known[:, None] - np.asarray(solved.strategies[solved.found])[None])
            error = gaps.max((2, 3)).min(1).max()
            print(
                f"{path.stem:28} {len(known):5} {solved.count:6} {error:14.0e}  {solved.complete}"
            )
    gambit = peer("pygambit")
    print(
        "players  games  equilibria  regret  complete  odd, index 1  missing of Newton's, Gambit's"
    )
    for players, count in (
        {2: 50}.items() if tiny else {2: 10_000, 3: 10_000, 4: 1000, 5: 200}.items()
    ):
        games = random_games((2,) * players, count)
        owners, strategies, complete = listed(games)
        sums = np.bincount(owners, indices(games[owners], strategies), count)
        sound = ((np.bincount(owners, minlength=count) % 2 == 1) & (sums == 1))[complete]
        searches = [multistart(games)] + ([_by_gambit(gambit, games)] if gambit else [])
        missing = []
        for other_owners, others in searches:
            true = regret(games[other_owners], others) < 1e-6
            absent = unmatched(owners, strategies, other_owners[true], others[true], 1e-5)
            seen = len(owners) - unmatched(
                *(part[np.argsort(other_owners)] for part in (other_owners, others)),
                owners,
                strategies,
                1e-5,
            )
            missing.append(f"{absent} of {seen + absent}")
        print(
            f"{players:7} {count:6} {len(owners):11} "
            f"{regret(games[owners], strategies).max():7.0e} "
            f"{complete.mean():9.2%} {sound.mean():13.2%}  {', '.join(missing)}"
        )


def _race(name, games, theirs, sample):
    """Time both in turns, so that a busy machine slows them alike."""
    games = jax.numpy.asarray(games)
    first = seconds(lambda: solve_all(games))
    theirs()
    times = [(seconds(lambda: solve_all(games)), seconds(theirs)) for _ in range(3)]
    ours, other = 1e6 * np.min(times, axis=0) / (len(games), sample)
    print(f"{name:24} {first:12.1f} {ours:12.2f} {other:12.1f} {other / ours:7.1f}")


def speed(tiny):
    print(f"{'per game':24} first call s      ours us      peer us   ratio")
    if gambit := peer("pygambit"):
        cases = [(2, 50_000, 500), (3, 20_000, 300), (4, 1024, 80), (5, 192, 20)]
        for players, count, sample in [(2, 100, 5)] if tiny else cases:
            games = random_games((2,) * players, count)
            built = gambit_games(gambit, games[:sample])

            def enumerate_all(built=built):
                for game in built:
                    gambit.nash.enumpoly_solve(game)

            _race(f"{players} players, pygambit", games, enumerate_all, sample)
    if tiny:
        return
    if theory := peer("quantecon.game_theory"):
        for size, count in [(2, 50_000), (3, 20_000), (5, 2000)]:
            games = random_games((size, size), count)
            built = [theory.NormalFormGame(game) for game in games[:500]]

            def enumerate_supports(built=built):
                for game in built:
                    theory.support_enumeration(game)

            _race(f"{size}x{size}, QuantEcon", games, enumerate_supports, len(built))
    print("four players: games  payoffs and results GB  peak memory GB")
    for count in (5_000, 50_000):
        size, peak = in_own_process(
            "import jax\nfrom benchmarks.studies.nash import random_games, solve_all\n"
            f"games = random_games((2,) * 4, {count})\n"
            "solved = jax.block_until_ready(solve_all(games))\n"
            "print(sum(leaf.nbytes for leaf in jax.tree.leaves((games, solved))) / 1e9)"
        )
        print(f"{count:19} {float(size):23.2f} {peak:15.2f}")
