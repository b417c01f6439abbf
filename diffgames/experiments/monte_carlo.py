"""Monte Carlo studies: simulation and fit, compiled together."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from diffgames.data import Markets
from diffgames.estimators import refinement
from diffgames.experiments import replications as runner
from diffgames.experiments import sets
from diffgames.experiments.checkpoint import Checkpoint, Results
from diffgames.experiments.designs.design import Design
from diffgames.experiments.options import described
from diffgames.experiments.study import Replications, Study
from diffgames.inputs import DataError, as_key, limits, require_count, warn
from diffgames.results import Fit, TestResult
from diffgames.results.archive import PathLike
from diffgames.results.intervals import Intervals

if TYPE_CHECKING:
    from diffgames.estimators.estimator import AbstractEstimator

Test = Callable[..., TestResult]
Search = Callable[[Markets], Intervals]


def monte_carlo(
    design: Design,
    estimator: Any = None,
    *,
    n_markets: int,
    replications: int,
    key: PRNGKeyArray | int,
    test: Test | Mapping[str, Test] | None = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    intervals: Search | Mapping[str, Search] | None = None,
) -> Study:
    """Draw samples from a design and fit each, on all devices.

    Args:
        estimator: One estimator, or a list or dict of them, which all see the same samples.
        test: A `function(fit)`, `function(fit, markets)` or `function(fit, markets, key)` that
            returns a test result, or a dict of them. With several estimators, `fit` is a dict.
        checkpoint: A file from which a killed study resumes, or a finished one grows.
        chunk_size: The most replications between updates. Results do not depend on it.
        progress: Whether to show a bar. By default, only on a terminal.
        intervals: A `function(markets)` that returns `Intervals`, or a dict of them. Searches are
            not compiled whole, so such a study takes its replications in turn, on one device.

    >>> test = lambda fit: dg.wald(fit, {"rivals": 0.0})
    >>> options = dict(n_markets=400, replications=20, key=jax.random.key(0), test=test)
    >>> dg.monte_carlo(design, design.estimator, **options).rejection_rate()[0] > 0.5
    True
    """
    if not isinstance(design, Design):
        raise DataError(
            "monte_carlo needs a Design, such as dg.designs.two_player_entry() or "
            f"dg.designs.Design(sampler, game), not {design!r}."
        )
    require_count("n_markets", n_markets, most=limits.MARKETS)
    key = as_key(key, "monte_carlo")
    if estimator is None and test is None and intervals is None:
        estimator = design.estimator
    estimators = _labelled(estimator)
    tests, searches = _named(test, "test"), _named(intervals, "intervals")
    if not all(map(callable, searches.values())):
        raise DataError(
            "intervals= needs a function: lambda markets: dg.confidence_set(game, markets)."
        )
    if not (estimators or tests or searches) or not all(
        hasattr(each, "fit") for each in estimators.values()
    ):
        raise DataError("monte_carlo needs an estimator, such as dg.MaximumLikelihood(game).")
    several = isinstance(estimator, Mapping | Sequence)
    labels, each, tried = tuple(estimators), tuple(estimators.values()), tuple(tests.values())
    replicate = _Replicate(
        design, each, labels, tried, tuple(searches.values()), several, int(n_markets)
    )
    facts = {
        "keys": jax.random.key_data(key).tolist(),
        "sample sizes": int(n_markets),
        "true parameters": design.params,
        "estimators and tests": [*estimators, *tests, *searches],
    }
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, facts, described([*each, design.game]))
    results, layouts = runner.run(
        replicate, key, replications, "Monte Carlo", chunk_size, saved, progress, not searches
    )

    study = gathered(results, int(n_markets), design.params, layouts, labels, [*tests], [*searches])
    for label, run in study.estimators.items():
        if failed := int((~run.converged).sum()):
            warn(
                f"{label} failed in {failed} of {len(run.status)} replications. The summary gives "
                "the causes; larger samples usually fail less."
            )
    return study


def _named(given: object, label: str) -> dict[str, Any]:
    return dict(given) if isinstance(given, Mapping) else {} if given is None else {label: given}


def gathered(
    results: Results,
    n_markets: int,
    params: Mapping[str, float],
    layouts: Sequence[PyTree],
    estimators: Sequence[str],
    tests: Sequence[str],
    searches: Sequence[str],
) -> Study:
    """The study of these results, from the true `params` and the labels of what was run."""

    def truth(names: Sequence[str]) -> np.ndarray:
        return np.array([params.get(name, np.nan) for name in names], float)

    runs, found = {}, {}
    for k, label in enumerate(estimators):
        names, fixed, deviations = map(tuple, [*layouts[k], ()][:3])
        values, errors, status = (
            results[f"{kind}.{k}"] for kind in ("estimates", "std_errors", "status")
        )
        degrees = results.get(f"degrees.{k}")
        runs[label] = Replications(
            names, truth(names), values, errors, status, fixed, degrees, deviations
        )
    for k, (label, names) in enumerate(zip(searches, layouts[len(runs) :], strict=True)):
        pieces, converged = results[f"pieces.{k}"], results[f"converged.{k}"]
        found[label] = sets.Sets(tuple(names), truth(names), pieces, converged)
    p_values = {label: results[f"p_value.{k}"] for k, label in enumerate(tests)}
    return Study(n_markets, len(next(iter(results.values()))), runs, p_values, found)


def _labelled(estimator: AbstractEstimator) -> dict[str, AbstractEstimator]:
    if estimator is None or isinstance(estimator, Mapping):
        return dict(estimator or {})
    listed = list(estimator) if isinstance(estimator, Sequence) else [estimator]
    kinds = [type(each).__name__ for each in listed]
    return {
        kind if kinds.count(kind) == 1 else f"{kind} {kinds[: place + 1].count(kind)}": each
        for place, (kind, each) in enumerate(zip(kinds, listed, strict=True))
    }


class _Replicate(eqx.Module):
    """One replication. Each estimator gets the same key, so adding one changes no other."""

    design: Design
    estimators: tuple[AbstractEstimator, ...]
    labels: tuple[str, ...] = eqx.field(static=True)
    tests: tuple[Test, ...] = eqx.field(static=True)
    searches: tuple[Search, ...] = eqx.field(static=True)
    several: bool = eqx.field(static=True)
    n_markets: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> tuple[dict[str, Array], runner.Names]:
        for_sample, for_fit, for_test = jax.random.split(key, 3)
        markets = self.design.draw(for_sample, self.n_markets)
        fits = [estimator.fit(markets, for_fit) for estimator in self.estimators]
        results, layouts = dict[str, Any](), list[Any]()
        for number, fit in enumerate(fits):
            shown = np.flatnonzero([name not in fit.hidden for name in fit.names])
            deviations = fit.game.deviation_names() if fit.game is not None else ()
            layouts.append((tuple(fit.names[k] for k in shown), fit.fixed, tuple(deviations)))
            results[f"estimates.{number}"] = fit.estimates[shown]
            results[f"std_errors.{number}"] = fit.std_errors[shown]
            results[f"status.{number}"] = fit.status
            if fit.degrees_of_freedom is not None:
                results[f"degrees.{number}"] = fit.degrees_of_freedom
        pairs = zip(self.estimators, fits, strict=True)
        unfinished = [refinement.is_unfinished(each, markets, fit) for each, fit in pairs]
        results[runner.REDO] = jnp.any(jnp.array(unfinished, bool))
        given = dict(zip(self.labels, fits, strict=True)) if self.several else [*fits, None][0]
        for number, test in enumerate(self.tests):
            results[f"p_value.{number}"] = _apply(test, given, markets, for_test).p_value
        for number, search in enumerate(self.searches):
            arrays = sets.as_arrays(found := search(markets))
            results |= {f"{name}.{number}": values for name, values in arrays.items()}
            layouts.append(found.names)
        return results, runner.Names(tuple(layouts))


def _apply(
    test: Test, fit: Fit | dict[str, Fit] | None, markets: Markets, key: PRNGKeyArray
) -> TestResult:
    """Call a test with as many of the arguments as it takes."""
    parameters = inspect.signature(test).parameters
    positional = (p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD)
    required = [p.name for p in positional if p.default is p.empty]
    named = {"key": key} if "key" in parameters and "key" not in required else {}
    offered = (markets, key) if required[:1] == ["markets"] else (fit, markets, key)
    return test(*offered[: len(required)], **named)
