"""Estimate static discrete games with differentiable equilibria."""

import os

import jax

# Before any array exists: switching later, or inside a caller's jit, silently rounds the inputs.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from diffgames.data.errors import DataError, DiffgamesWarning
from diffgames.data.markets import Market, Markets
from diffgames.equilibria.layer import fixed_point
from diffgames.equilibria.listing import Equilibria
from diffgames.estimators.cross_fitted import CrossFitted
from diffgames.estimators.gmm import GMM
from diffgames.estimators.likelihood import MaximumLikelihood
from diffgames.estimators.minimum_distance import SieveMinimumDistance
from diffgames.estimators.pseudo_likelihood import PseudoLikelihood
from diffgames.experiments import designs
from diffgames.experiments.bootstrap import Bootstrap, bootstrap
from diffgames.experiments.monte_carlo import monte_carlo
from diffgames.experiments.study import Study
from diffgames.games import sieves
from diffgames.games.bayesian import BayesianGame
from diffgames.games.flexible_shock import FlexibleShock
from diffgames.games.incumbent import IncumbentGame
from diffgames.games.linear_payoff import LinearPayoff
from diffgames.games.neural_payoff import NeuralPayoff
from diffgames.games.payoffs import AbstractPayoff
from diffgames.games.selection import AbstractSelection, BestFor, LogitSelection, NearestTo
from diffgames.games.sequential import SequentialGame
from diffgames.games.shocks import AbstractShock, Logistic, Normal
from diffgames.inference import incumbent
from diffgames.inference.counterfactual import counterfactual, marginal_effects
from diffgames.inference.functions import delta_method, projection_interval, wald
from diffgames.inference.incumbent import incumbent_test
from diffgames.inference.overidentification import overidentification_test
from diffgames.inference.shares import order_shares, selection_shares
from diffgames.inference.shock_law import shock_law
from diffgames.numerics.status import Status
from diffgames.report import plots as plot
from diffgames.report.tables import Table, table
from diffgames.results.estimates import Estimates
from diffgames.results.fit import Fit, load
from diffgames.results.hypothesis import TestResult

__version__ = "0.1.0"

__all__ = [
    "GMM",
    "AbstractPayoff",
    "AbstractSelection",
    "AbstractShock",
    "BayesianGame",
    "BestFor",
    "Bootstrap",
    "CrossFitted",
    "DataError",
    "DiffgamesWarning",
    "Equilibria",
    "Estimates",
    "Fit",
    "FlexibleShock",
    "IncumbentGame",
    "LinearPayoff",
    "Logistic",
    "LogitSelection",
    "Market",
    "Markets",
    "MaximumLikelihood",
    "NearestTo",
    "NeuralPayoff",
    "Normal",
    "PseudoLikelihood",
    "SequentialGame",
    "SieveMinimumDistance",
    "Status",
    "Study",
    "Table",
    "TestResult",
    "bootstrap",
    "counterfactual",
    "delta_method",
    "designs",
    "fixed_point",
    "incumbent",
    "incumbent_test",
    "load",
    "marginal_effects",
    "monte_carlo",
    "order_shares",
    "overidentification_test",
    "plot",
    "projection_interval",
    "selection_shares",
    "shock_law",
    "sieves",
    "table",
    "wald",
]


# Modules that load only when one of their names is used.
_LAZY = {
    "PairwiseDifference": "estimators.pairwise",
    "ExcludedRegressors": "estimators.excluded",
    "specification_test": "inference.specification",
    "multiplicity_test": "inference.multiplicity",
    "nash_equilibria": "equilibria.nash",
    "CompleteInformationGame": "games.complete",
    "SimulatedMoments": "estimators.simulated_moments",
    "SimulatedLikelihood": "estimators.simulated_likelihood",
    "QuasiBayes": "estimators.quasi_bayes",
}


def __getattr__(name: str) -> object:
    import importlib

    if name == "auctions":
        return importlib.import_module("diffgames.auctions")
    if name not in _LAZY:
        raise AttributeError(f"module 'diffgames' has no attribute {name!r}")
    return getattr(importlib.import_module(f"diffgames.{_LAZY[name]}"), name)
