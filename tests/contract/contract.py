"""What every estimator promises. A test file here subclasses `Contract` to join."""

import dataclasses
import functools
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames.data.peers import Peers
from diffgames.numerics import programs


@dataclasses.dataclass(eq=False)
class Case:
    """An estimator and a small sample for it."""

    name: str
    draw: Callable  # (seed) -> Markets, always of one shape
    build: Callable  # (markets) -> estimator
    term: str  # a term to rescale and to differentiate in
    # (name, factor) -> what rescaling `term` by `factor` does to that estimate, if it is not to
    # divide the coefficients on `term`
    rescales: Callable | None = None
    keyed: bool = False  # invariances then hold within simulation error
    leaves_one_out: bool = False
    smooth: Callable | None = None  # (markets) -> estimator with its tuning held fixed
    differentiable: bool = True
    tolerance: float = 1e-5  # in standard errors
    market_size: int = 1  # in rows, which are dropped or repeated together

    @functools.cached_property
    def markets(self):
        return self.draw(0)

    @functools.cached_property
    def estimator(self):
        return self.build(self.markets)

    @functools.cached_property
    def key(self):
        return jax.random.key(7) if self.keyed else None

    @functools.cached_property
    def fit(self):
        fit = self.estimator.fit(self.markets, self.key)
        assert fit.converged, fit.message
        return fit

    def rescaled(self, factor):
        return self.markets.with_term(self.term, lambda x: factor * x)

    def assert_same(self, other, factors=None, exact=False):
        """`other` has this fit's estimates and errors, each times its factor."""
        assert other.converged, other.message
        loose = self.keyed and not exact
        for name in set(self.fit.names) - set(self.fit.hidden):
            factor, error = (factors or {}).get(name, 1.0), float(self.fit.std_error(name))
            reach = (1.0 if loose else self.tolerance) * np.nan_to_num(error) + 1e-12
            assert other[name] / factor == pytest.approx(self.fit[name], abs=reach), name
            relative = 0.5 if loose else 10 * self.tolerance
            expected = pytest.approx(error, rel=relative, nan_ok=at_bound(self.fit, name))
            assert other.std_error(name) / factor == expected, name


def at_bound(fit, name):
    """Such an estimate has an error of NaN, and must agree exactly."""
    return "at_bound" in fit.diagnostics and fit.diagnostics["at_bound"][fit.names.index(name)]


def rows(markets, index):
    if markets.peers is not None:  # whose markets all have one size and one pattern of links
        n, (market, _, links) = len(index), markets.peers
        pairs = np.transpose(links.entries(markets.n_markets))
        peers = Peers.of(n, np.asarray(market)[:n], None, pairs[pairs[:, 0] < n], True)
        return dataclasses.replace(
            rows(dataclasses.replace(markets, peers=None), index), peers=peers
        )
    return jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, markets)


def reversed_players(markets):
    return dataclasses.replace(
        markets,
        actions=markets.actions[:, ::-1],
        covariates=markets.covariates[:, ::-1],
        available=markets.available[:, ::-1],
        previous=None if markets.previous is None else markets.previous[:, ::-1],
        players=markets.players[::-1],
        uses=markets.uses[::-1],
    )


def batched_lapack_calls(lowered):
    """The calls to LAPACK, in a lowered program, that take more than one matrix."""
    calls = re.findall(r"custom_call @(lapack\w+).* : \(tensor<([\dx]*)", lowered.as_text())
    return [name for name, shape in calls if shape.count("x") > 2]


def over(*cases):
    """The decorator that runs a subclass of `Contract` on these cases."""
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name, scope="class")


@pytest.mark.slow
@pytest.mark.xla_defaults
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
class Contract:
    def test_new_data_of_the_same_shape_trace_nothing(self, case, monkeypatch):
        vars(case).pop("fit", None)  # an earlier test's programs may have made room for others
        first, other = case.fit, case.draw(1)
        monkeypatch.setattr(programs, "_traced", None)
        second = case.estimator.fit(other, case.key)
        assert isinstance(second, dg.Fit)
        assert not np.allclose(first.estimates, second.estimates)

    def test_jit_and_vmap_agree_with_a_plain_call_and_a_nan_spoils_no_other(self, case):
        spoiled = case.markets.with_term(case.term, lambda x: x.at[3].set(jnp.nan))
        spoiled = dataclasses.replace(spoiled, common=case.markets.common)
        batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), spoiled, case.markets)
        # On a CPU, vmap takes samples in turn. Around a jit they go side by side, as on a GPU.
        for fit in (case.estimator.fit, jax.jit(case.estimator.fit)):
            lowered = jax.jit(jax.vmap(fit, in_axes=(0, None))).lower(batch, case.key)
            assert not batched_lapack_calls(lowered)  # two at once can deadlock
        fits = lowered.compile()(batch, case.key)
        assert fits.converged.tolist() == [False, True]
        case.assert_same(jax.tree.map(lambda leaf: leaf[1], fits), exact=True)

    def test_it_exports_for_cuda_with_no_host_callback(self, case):
        leaves, structure = jax.tree.flatten(case.markets)
        fit = jax.jit(case.estimator.fit)

        def on_leaves(leaves):
            return jax.tree.leaves(fit(jax.tree.unflatten(structure, leaves), case.key))

        exported = jax.export.export(jax.jit(on_leaves), platforms=["cuda"])(leaves)
        targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
        assert exported.platforms == ("cuda",) and not [t for t in targets if "callback" in t]

    def test_gradient_in_the_data_matches_finite_differences(self, case):
        if not case.differentiable:
            return self._has_an_influence_function(case)
        estimator = (case.smooth or case.build)(case.markets)
        random = np.random.default_rng(0)
        column = case.markets.terms.index(case.term)
        direction = np.zeros(case.markets.covariates.shape)
        direction[:, :, column] = random.normal(size=(case.markets.n_markets, 1))
        direction *= np.array(case.markets.uses)[None]
        mix = random.normal(size=len(case.fit.names))

        def value(step):
            covariates = case.markets.covariates + step * direction
            moved = dataclasses.replace(case.markets, covariates=covariates)
            return estimator.fit(moved, case.key).estimates @ mix

        expected = (value(1e-5) - value(-1e-5)) / 2e-5
        assert jax.jit(jax.grad(value))(0.0) == pytest.approx(float(expected), rel=1e-3)

    def test_covariance_comes_from_the_influence_function(self, case):
        self._has_an_influence_function(case)

    @staticmethod
    def _has_an_influence_function(case):
        fit = case.fit
        assert fit.influence.shape == (case.markets.n_markets, len(fit.names))
        if fit.errors == "robust":
            np.testing.assert_allclose(fit.influence.T @ fit.influence, fit.covariance, atol=1e-10)

    def test_relabelling_the_players_changes_nothing(self, case):
        relabelled = reversed_players(case.markets)
        case.assert_same(case.build(relabelled).fit(relabelled, case.key))

    def test_rescaling_a_term_rescales_its_coefficients(self, case):
        def own(name, factor):
            return 1 / factor if name.split(".")[-1].split("[")[0] == case.term else 1.0

        factors = {name: (case.rescales or own)(name, 1e6) for name in case.fit.names}
        rescaled = case.rescaled(1e6)
        case.assert_same(case.estimator.fit(rescaled, case.key), factors)

    def test_scaling_all_weights_changes_nothing(self, case):
        scaled = case.markets.with_weights(37.0 * case.markets.weights)
        case.assert_same(case.estimator.fit(scaled, case.key), exact=True)

    def test_a_market_of_weight_0_is_a_dropped_one(self, case):
        n, random = case.markets.n_markets, np.random.default_rng(0)
        whole = np.arange(n).reshape(-1, case.market_size)
        kept = whole[np.sort(random.choice(len(whole), 4 * len(whole) // 5, replace=False))].ravel()
        weights = np.zeros(n)
        weights[kept] = random.uniform(0.8, 1.2, len(kept))
        markets = case.markets.with_weights(weights)
        fewer = rows(markets, kept)
        # What the weightless markets hold must not matter, however odd it is.
        odd = markets.with_term(case.term, lambda x: jnp.where(weights[:, None] > 0, x, 1e6))
        odd = dataclasses.replace(odd, common=markets.common)
        found, expected = (case.build(each).fit(each, case.key) for each in (odd, fewer))
        assert found.converged and expected.converged
        assert found.summary().splitlines()[1][:12] == expected.summary().splitlines()[1][:12]
        shown = np.array([name not in expected.hidden for name in expected.names])
        reach = 1.0 if case.keyed else case.tolerance
        gap = np.abs(found.estimates - expected.estimates) - reach * np.nan_to_num(
            expected.std_errors
        )
        assert np.all(gap[shown] <= 1e-12)
        relative = min(10 * reach, 0.5)
        np.testing.assert_allclose(found.std_errors[shown], expected.std_errors[shown], relative)
        if not case.keyed:
            reported = {"objective": expected.objective, **expected.diagnostics}
            reported.pop("binning_error", None)  # the check grows finer with the rows
            for name, value in reported.items():
                own = found.diagnostics.get(name, found.objective)
                np.testing.assert_allclose(1.0 * own, 1.0 * value, 1e-4, 1e-7, err_msg=name)

    def test_doubling_a_count_equals_repeating_the_market(self, case):
        # The repeats take the places of markets whose count is 0, so the shapes stay the same.
        n = case.markets.n_markets
        counts = np.concatenate([np.full(20, 2.0), np.ones(n - 40), np.zeros(20)])
        counted = case.estimator.fit(case.markets.with_counts(counts), case.key)
        repeated = rows(case.markets, np.concatenate([np.arange(n - 20), np.arange(20)]))
        other = case.estimator.fit(repeated, case.key)
        reach = 1.0 if case.keyed or case.leaves_one_out else case.tolerance
        assert counted.converged and other.converged
        shown = [k for k, name in enumerate(other.names) if name not in other.hidden]
        gap = np.abs(counted.estimates - other.estimates) - reach * np.nan_to_num(other.std_errors)
        assert np.all(gap[np.array(shown)] <= 1e-12)
        np.testing.assert_allclose(
            counted.std_errors[np.array(shown)],
            other.std_errors[np.array(shown)],
            rtol=min(10 * reach, 0.5),
        )
