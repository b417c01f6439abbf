"""Estimate discrete games, static and dynamic, with differentiable equilibria."""

import os

import jax

# Before any array exists: switching later, or inside a caller's jit, silently rounds the inputs.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from diffgames import auctions, datasets, sieves
from diffgames.data import Market, Markets
from diffgames.equilibria.layer import fixed_point
from diffgames.equilibria.listing import Equilibria
from diffgames.equilibria.nash import nash_equilibria
from diffgames.estimators.likelihood.cross_fitted import CrossFitted
from diffgames.estimators.likelihood.efficient import EfficientPseudoLikelihood
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.estimators.likelihood.pseudo import PseudoLikelihood
from diffgames.estimators.moments.gmm import GMM
from diffgames.estimators.moments.minimum_distance import SieveMinimumDistance
from diffgames.estimators.quasi_bayes import QuasiBayes
from diffgames.estimators.semiparametric.excluded import ExcludedRegressors
from diffgames.estimators.semiparametric.pairwise import PairwiseDifference
from diffgames.estimators.simulated.likelihood import SimulatedLikelihood
from diffgames.estimators.simulated.moments import SimulatedMoments
from diffgames.experiments import designs
from diffgames.experiments.bootstrap import Bootstrap, bootstrap
from diffgames.experiments.loading import load
from diffgames.experiments.monte_carlo import monte_carlo
from diffgames.experiments.study import Study
from diffgames.experiments.types import types_test
from diffgames.games import AbstractGame
from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.complete.game import CompleteInformationGame
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.dynamic.states import States
from diffgames.games.hidden.game import Mixture
from diffgames.games.incumbent.game import IncumbentGame
from diffgames.games.sequential.game import SequentialGame
from diffgames.games.symmetric.game import SymmetricEntryGame
from diffgames.inference import incumbent
from diffgames.inference.comparisons import likelihood_ratio_test, vuong_test
from diffgames.inference.counterfactual import counterfactual
from diffgames.inference.effects import marginal_effects
from diffgames.inference.functions import delta_method, projection_interval, wald
from diffgames.inference.incumbent import incumbent_test
from diffgames.inference.intervals.profile import profile_intervals
from diffgames.inference.intervals.sets import confidence_set
from diffgames.inference.multiplicity import multiplicity_test
from diffgames.inference.overidentification import overidentification_test
from diffgames.inference.posterior import posterior
from diffgames.inference.response import rival_response
from diffgames.inference.shares import order_shares, selection_shares
from diffgames.inference.shock_law import mean_payoff, mean_payoff_band, rival_effect, shock_law
from diffgames.inference.specification import specification_test
from diffgames.inference.thresholds import entry_thresholds
from diffgames.inputs.errors import DataError, DiffgamesWarning
from diffgames.numerics import Status
from diffgames.numerics import versions as _versions
from diffgames.payoffs import AbstractPayoff, LinearPayoff, NeuralPayoff
from diffgames.report import plots as plot
from diffgames.report.tables import Table, table
from diffgames.results import Estimates, ShockLaw, TestResult
from diffgames.results.fit import Fit
from diffgames.results.intervals import Intervals
from diffgames.results.predictions import outcome_table
from diffgames.selection import (
    AbstractSelection,
    BestFor,
    BestReplyPath,
    GreatestEquilibrium,
    LeastEquilibrium,
    LogitSelection,
    MostProfitable,
    NearestTo,
    Priority,
)
from diffgames.shocks import AbstractShock, FlexibleShock, Logistic, Normal

__version__ = "0.1.0"

_versions.require_safe()

__all__ = [
    "GMM",
    "AbstractGame",
    "AbstractPayoff",
    "AbstractSelection",
    "AbstractShock",
    "BayesianGame",
    "BestFor",
    "BestReplyPath",
    "Bootstrap",
    "CompleteInformationGame",
    "CrossFitted",
    "DataError",
    "DiffgamesWarning",
    "DynamicGame",
    "EfficientPseudoLikelihood",
    "Equilibria",
    "Estimates",
    "ExcludedRegressors",
    "Fit",
    "FlexibleShock",
    "GreatestEquilibrium",
    "IncumbentGame",
    "Intervals",
    "LeastEquilibrium",
    "LinearPayoff",
    "Logistic",
    "LogitSelection",
    "Market",
    "Markets",
    "MaximumLikelihood",
    "Mixture",
    "MostProfitable",
    "NearestTo",
    "NeuralPayoff",
    "Normal",
    "PairwiseDifference",
    "Priority",
    "PseudoLikelihood",
    "QuasiBayes",
    "SequentialGame",
    "ShockLaw",
    "SieveMinimumDistance",
    "SimulatedLikelihood",
    "SimulatedMoments",
    "States",
    "Status",
    "Study",
    "SymmetricEntryGame",
    "Table",
    "TestResult",
    "auctions",
    "bootstrap",
    "confidence_set",
    "counterfactual",
    "datasets",
    "delta_method",
    "designs",
    "entry_thresholds",
    "fixed_point",
    "incumbent",
    "incumbent_test",
    "likelihood_ratio_test",
    "load",
    "marginal_effects",
    "mean_payoff",
    "mean_payoff_band",
    "monte_carlo",
    "multiplicity_test",
    "nash_equilibria",
    "order_shares",
    "outcome_table",
    "overidentification_test",
    "plot",
    "posterior",
    "profile_intervals",
    "projection_interval",
    "rival_effect",
    "rival_response",
    "selection_shares",
    "shock_law",
    "sieves",
    "specification_test",
    "table",
    "types_test",
    "vuong_test",
    "wald",
]
