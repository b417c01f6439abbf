import itertools
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from benchmarks.studies import nash as check

COUNT = 150  # one batch shape per size, so that each compiles once


def equilibria(payoffs):
    """One game's equilibria and `complete`, from a batch of the usual shape."""
    games = check.random_games(np.shape(payoffs)[:-1], COUNT)
    games[0] = payoffs
    owners, strategies, complete = check.listed(games)
    return strategies[owners == 0], complete[0]


def assert_sound(games, owners, strategies):
    assert check.regret(games[owners], strategies).max() < 1e-9
    assert strategies.min() >= 0
    np.testing.assert_allclose(strategies.sum(-1), 1, atol=1e-12)
    assert len(
        np.unique(np.c_[owners, strategies.reshape(len(owners), -1).round(5)], axis=0)
    ) == len(owners)


def by_supports(game):
    """A two-player game's equilibria with supports of equal size, one linear system at a time."""

    def mixture(table, rows, columns):
        system = np.block([[table[np.ix_(rows, columns)], -np.ones((len(rows), 1))]])
        system = np.vstack([system, [1] * len(rows) + [0]])
        full = np.zeros(max(table.shape))
        full[list(columns)] = np.linalg.solve(system, np.eye(len(system))[-1])[:-1]
        return full

    found = [
        [mixture(game[..., 1].T, columns, rows), mixture(game[..., 0], rows, columns)]
        for k in range(1, min(game.shape[:2]) + 1)
        for rows in itertools.combinations(range(game.shape[0]), k)
        for columns in itertools.combinations(range(game.shape[1]), k)
    ]
    found = np.array(found)
    stable = check.regret(np.broadcast_to(game, (len(found), *game.shape)), found) < 1e-10
    return found[stable & (found.min((1, 2)) >= 0)]


@pytest.mark.slow
def test_every_reference_equilibrium_is_found(reference):
    paths = sorted((reference / "games").glob("*.json"))
    assert paths
    for path in paths:
        game = json.loads(path.read_text())
        found, _ = equilibria(np.array(game["payoffs"]))
        gaps = np.abs(np.array(game["equilibria"])[:, None] - found[None]).max((2, 3))
        assert len(found) == game["count"] and gaps.min(1).max() < 1e-8, path.name


@pytest.mark.slow
@pytest.mark.parametrize("players", [2, 3, 4, pytest.param(5, marks=pytest.mark.slow)])
def test_random_binary_games_have_whole_lists(players):
    games = check.random_games((2,) * players, COUNT)
    owners, strategies, complete = check.listed(games)
    assert_sound(games, owners, strategies)
    assert complete.all()
    assert np.all(np.bincount(owners, check.indices(games[owners], strategies)) == 1)
    searched = check.multistart(games[:10])
    assert len(searched[0]) >= 10 and check.unmatched(owners, strategies, *searched) == 0


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(3, 5), (3, 1), pytest.param((6, 6), marks=pytest.mark.slow)])
def test_two_players_match_one_linear_system_per_support(sizes):
    games = check.random_games(sizes, COUNT)
    owners, strategies, complete = check.listed(games)
    assert complete.all()
    for number in range(4):
        expected = by_supports(games[number])
        assert len(expected) == np.sum(owners == number)
        assert check.unmatched(owners, strategies, [number] * len(expected), expected) == 0


@pytest.mark.slow
def test_three_players_with_three_actions_find_a_planted_interior_equilibrium():
    games = check.random_games((3, 3, 3), 6)
    planted = np.random.default_rng(1).dirichlet([4.0] * 3, size=(6, 3))
    for player in range(3):
        own = np.moveaxis(games[..., player], player + 1, 1)
        own -= check.values(games, planted, player)[:, :, None, None]
    owners, strategies, complete = check.listed(games)
    assert_sound(games, owners, strategies)
    assert complete.all() and check.unmatched(owners, strategies, np.arange(6), planted) == 0


@pytest.mark.parametrize("sizes", [(2, 2), (3, 5), (2, 2, 2), (2, 2, 2, 2)])
def test_games_with_ties_are_complete_only_if_nearby_games_agree(sizes):
    games = np.round(3 * check.random_games(sizes, COUNT))
    owners, strategies, complete = check.listed(games)
    assert_sound(games, owners, strategies)
    assert 0 < complete.sum() < COUNT
    for seed in (1, 2):
        near_owners, near, _ = check.listed(games + 1e-7 * check.random_games(sizes, COUNT, seed))
        kept = complete[near_owners]
        assert kept.sum() == complete[owners].sum()
        assert check.unmatched(owners, strategies, near_owners[kept], near[kept], 1e-3) == 0


@pytest.mark.parametrize("sizes", [(2, 2), (3, 5), (2, 2, 2), (2, 2, 2, 2)])
def test_units_do_not_matter_and_bad_games_spoil_no_other(sizes):
    games = check.random_games(sizes, COUNT)
    plain = check.solve_all(games)
    changed = games.copy()
    changed[..., 0] *= 1e-6
    changed[..., 1] = 1e6 * changed[..., 1] - 1e6
    changed[4:8] = games[4:8] + 1e6
    changed[0].flat[1], changed[1].flat[0], changed[2] = np.nan, np.inf, 0.0
    other = check.solve_all(changed)
    assert not other.found[:2].any() and not other.complete[:3].any() and other.found[2].any()
    assert other.complete[3:].all() and np.array_equal(other.found[3:], plain.found[3:])
    np.testing.assert_allclose(other.strategies[3:], plain.strategies[3:], atol=1e-7)


def test_a_ruinous_action_does_not_hide_the_others():
    game = check.random_games((3, 5), 1, seed=3)[0]
    game[:, 4, 1] = -10 + game[:, 4, 1]
    expected = by_supports(game)
    game[:, 4, 1] *= 1e7
    found, complete = equilibria(game)
    assert complete
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_continuum_gives_both_ends():
    found, complete = equilibria(np.stack([[[-3, 3], [-3, 5]], [[2, 7], [4, 2]]], axis=-1))
    assert not complete
    np.testing.assert_allclose(found[:, :, 0], [[0, 1], [2 / 7, 1]])


def test_equilibria_with_unequal_supports_leave_the_list_incomplete():
    rows = [[0, 0, 6, 0, 0], [0, 0, 3, 2, 1], [4, 3, 0, 0, 1]]
    columns = [[3, 0, 2, 1, 0], [0, 2, 0, 0, 4], [4, 0, 2, 4, 4]]
    game = -np.stack([rows, columns], axis=-1).astype(float)
    found, complete = equilibria(game)
    assert not complete and len(found) >= 5
    assert_sound(game[None], np.zeros(len(found), int), found)


def test_cyclic_matching_pennies_has_only_even_odds():
    a, b, c = np.indices((2, 2, 2))
    found, complete = equilibria(np.stack([a == b, b == c, c != a], axis=-1))
    assert complete
    np.testing.assert_allclose(found, np.full((1, 3, 2), 0.5))


@pytest.mark.parametrize("players", [3, 4])
def test_symmetric_entry_has_one_equilibrium_per_set_of_entrants(players):
    enters = np.moveaxis(np.indices((2,) * players), 0, -1)
    found, complete = equilibria(enters * (0.6 - (enters.sum(-1, keepdims=True) - enters)))
    assert complete and len(found) == 2**players - 1
    for acting in found[:, :, 1]:
        active = np.sum(acting > 0)
        np.testing.assert_allclose(acting[acting > 0], 0.6 / (active - 1) if active > 1 else 1)


@pytest.mark.parametrize("players", [3, 4])
def test_a_double_root_is_not_complete(players):
    # The gains are y - z, x - z and (x - 1/2)(y - 1/2); a fourth player never acts.
    x, y, z, *rest = np.indices((2,) * players)
    gains = [y - z, x - z, (x - 0.5) * (y - 0.5), *(-np.ones_like(x) for _ in rest)]
    found, complete = equilibria(np.stack(gains, -1) * np.stack([x, y, z, *rest], -1))
    assert not complete and len(found) > 0


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2, 3), pytest.param((2, 2, 2), marks=pytest.mark.slow)])
def test_derivatives_match_finite_differences(sizes):
    games = check.random_games(sizes, 12)
    direction = check.random_games(sizes, 12, seed=1)

    def score(step):
        return jnp.sum(jax.vmap(dg.nash_equilibria)(games + step * direction).strategies ** 3)

    value_and_slope = jax.jit(jax.value_and_grad(score))
    expected = float(value_and_slope(1e-6)[0] - value_and_slope(-1e-6)[0]) / 2e-6
    assert abs(expected) > 0.1 and value_and_slope(0.0)[1] == pytest.approx(expected, rel=1e-5)


def test_pure_equilibria_of_twelve_players():
    enters = np.moveaxis(np.indices((2,) * 12), 0, -1)
    listed = dg.nash_equilibria(enters * (3.5 - enters.sum(-1, keepdims=True)), pure=True)
    acting = np.asarray(listed.strategies)[np.asarray(listed.found), :, 1]
    assert listed.complete and len(np.unique(acting, axis=0)) == 220 and set(acting.sum(1)) == {3}


def test_nested_vmap_agrees_with_a_flat_one():
    games = check.random_games((2, 2), 1200)
    nested = jax.vmap(jax.vmap(dg.nash_equilibria), in_axes=1)(games.reshape(40, 30, 2, 2, 2))
    flat = check.solve_all(games[-COUNT:])
    unnested = np.swapaxes(nested.strategies, 0, 1).reshape(1200, -1, 2, 2)
    np.testing.assert_allclose(unnested[-COUNT:], flat.strategies, atol=1e-12)


@pytest.mark.parametrize("sizes", [(3, 3), (2, 2, 2, 2)])
def test_it_exports_for_cuda(sizes):
    exported = jax.export.export(
        jax.jit(lambda games: check.solve_all(games).strategies), platforms=["cuda"]
    )(check.random_games(sizes, 4))
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("shape", "pure", "message"),
    [
        ((2, 2), False, r"shape \(A_1, ..., A_N, N\)"),
        ((2, 3, 3), False, r"have shape \(2, 3, 3\)"),
        ((2,) * 6 + (6,), False, "5 players with 2"),
        ((4, 3, 3, 3), False, "3 players with 3"),
        ((9, 9, 2), False, "8 actions each"),
        ((2,) * 13 + (13,), True, "4,096 profiles"),
    ],
)
def test_bad_shapes_are_refused_at_once(shape, pure, message):
    begin = time.process_time()
    with pytest.raises(dg.DataError, match=message):
        dg.nash_equilibria(np.zeros(shape), pure=pure)
    assert time.process_time() - begin < 1


def test_the_printed_form():
    games = np.array([[[[2, 1], [0, 0]], [[0, 0], [1, 2]]]] * COUNT, float)
    solved = check.solve_all(games)
    assert str(solved).startswith("Equilibria of 150 games: 3 in 150.")
    lines = str(jax.tree.map(lambda leaf: leaf[0], solved)).splitlines()
    assert lines[0] == "3 equilibria; the list is complete."
    assert lines[-1].split() == ["2", "0.6667", "0.3333", "0.3333", "0.6667"]
