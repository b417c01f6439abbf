"""The classes that a saved fit may hold, under tags that never change.

A class that moves needs only its new home here. One that gains a field needs a line in `ADDED`.
"""

import importlib

from diffgames.parameters import Known

# Modules are named and not imported, as most lie above this one and some are slow to load.
HOMES = {
    "Fit": "diffgames.results.fit:Fit",
    "Intervals": "diffgames.results.intervals:Intervals",
    "Profile": "diffgames.results.intervals:Profile",
    "Region": "diffgames.results.intervals:Region",
    "Note": "diffgames.games.notes:Note",
    "BayesianGame": "diffgames.games.bayesian.game:BayesianGame",
    "PeerGame": "diffgames.games.bayesian.peers:PeerGame",
    "CompleteInformationGame": "diffgames.games.complete.game:CompleteInformationGame",
    "IncumbentGame": "diffgames.games.incumbent.game:IncumbentGame",
    "SequentialGame": "diffgames.games.sequential.game:SequentialGame",
    "SymmetricEntryGame": "diffgames.games.symmetric.game:SymmetricEntryGame",
    "DynamicGame": "diffgames.games.dynamic.game:DynamicGame",
    "Mixture": "diffgames.games.hidden.game:Mixture",
    "Types": "diffgames.games.hidden.types:Types",
    "Shifted": "diffgames.games.hidden.directions:Shifted",
    "States": "diffgames.games.dynamic.states:States",
    "Chain": "diffgames.games.dynamic.chains:Chain",
    "Grid": "diffgames.games.dynamic.grid:Grid",
    "Anchor": "diffgames.games.dynamic.anchors:Anchor",
    "Markov": "diffgames.equilibria.markov.problem:Markov",
    "Known": "diffgames.parameters:Known",
    "LinearPayoff": "diffgames.payoffs.linear:LinearPayoff",
    "NeuralPayoff": "diffgames.payoffs.neural:NeuralPayoff",
    "Network": "diffgames.payoffs.neural:Network",
    "NetworkLayer": "equinox.nn:Linear",
    "EntryPayoff": "diffgames.auctions.entry:EntryPayoff",
    "Logistic": "diffgames.shocks.laws:Logistic",
    "Normal": "diffgames.shocks.laws:Normal",
    "FlexibleShock": "diffgames.shocks.flexible:FlexibleShock",
    "LogitSelection": "diffgames.selection:LogitSelection",
    "BestFor": "diffgames.selection:BestFor",
    "BestReplyPath": "diffgames.selection:BestReplyPath",
    "LeastEquilibrium": "diffgames.selection:LeastEquilibrium",
    "GreatestEquilibrium": "diffgames.selection:GreatestEquilibrium",
    "Priority": "diffgames.selection:Priority",
    "MostProfitable": "diffgames.selection:MostProfitable",
    "NearestTo": "diffgames.selection:NearestTo",
    "OrderShares": "diffgames.games.sequential.orders:OrderShares",
    "LinearSieve": "diffgames.sieves:Linear",
    "CellSieve": "diffgames.sieves:Cells",
    "SplineSieve": "diffgames.sieves:Spline",
    "PolynomialSieve": "diffgames.sieves:Polynomial",
    "LawBand": "diffgames.estimators.likelihood.penalised:Band",
    "Chains": "diffgames.estimators.quasi_bayes:Chains",
    "IndexSample": "diffgames.smoothing.single_index:Sample",
    "Sampling": "diffgames.estimators.semiparametric.details:Sampling",
    "Curves": "diffgames.estimators.semiparametric.details:Curves",
    "ExcludedDetails": "diffgames.estimators.semiparametric.excluded.solution:ExcludedDetails",
    "PairwiseDetails": "diffgames.estimators.semiparametric.pairwise.estimator:PairwiseDetails",
    "SimulatedLikelihoodDetails": "diffgames.estimators.simulated.likelihood:LikelihoodDetails",
    "SimulatedMomentDetails": "diffgames.estimators.simulated.moments:MomentDetails",
    # Public results, which a user may have put among a fit's details.
    "Estimates": "diffgames.results.estimates:Estimates",
    "TestResult": "diffgames.results.hypothesis:TestResult",
    "ShockLaw": "diffgames.results.shock_law:ShockLaw",
    "Equilibria": "diffgames.equilibria.listing:Equilibria",
    "Markets": "diffgames.data.markets:Markets",
    "History": "diffgames.data.history:History",
    "Peers": "diffgames.data.peers:Peers",
    "Sparse": "diffgames.data.sparse:Sparse",
    "Bundles": "diffgames.data.sparse:Bundles",
    "Labels": "diffgames.tables.labels:Labels",
    "Sources": "diffgames.tables.sources:Sources",
}

# Format 1 wrote "module:Class". Its class names are the tags, but for these.
_FORMAT_1 = {
    "diffgames.games.sieves:Linear": "LinearSieve",
    "diffgames.games.sieves:Cells": "CellSieve",
    "diffgames.games.sieves:Spline": "SplineSieve",
    "diffgames.games.sieves:Polynomial": "PolynomialSieve",
    "diffgames.estimators.flexible_law:Band": "LawBand",
    "diffgames.smoothing.single_index:Sample": "IndexSample",
    "diffgames.estimators.simulated_likelihood:LikelihoodDetails": "SimulatedLikelihoodDetails",
    "diffgames.estimators.simulated_moments:MomentDetails": "SimulatedMomentDetails",
    "equinox:Linear": "NetworkLayer",
}

# Fields that older files lack, with the values that make the object what it was when saved.
ADDED: dict[str, dict[str, object]] = {
    "Fit": dict.fromkeys(["used", "degrees_of_freedom", "inverse_hessian"]),
    "Estimates": {"degrees_of_freedom": None},
    "Note": {"fails": 0},
    "LinearPayoff": dict.fromkeys(
        ["centring", "actions", "square_places", "channels", "mean_places"]
    )
    | {"unnamed": False, "peer_means": ()},
    "PairwiseDetails": {"sampling": None, "first_stages": None},
    "ExcludedDetails": dict.fromkeys(["gradient", "surprise", "sampling", "effect_sieve"]),
    "ShockLaw": {"std_errors": None},
    "LogitSelection": {"sieve": None},
    "SequentialGame": {"select": "stage"},
    "IncumbentGame": {"selection": None},
    "DynamicGame": {"beliefs": Known(None), "moves": None, "final": False},
    "Mixture": {"counting": False},
    "States": {"n_actions": 2, "alike": False, "last_actions": True},
    "Markov": {"n_actions": 2, "alike": False, "remembers": True, "moves": None, "final": False},
    "Markets": dict.fromkeys(["sources", "previous", "history", "labels", "peers"])
    | {"alike": False, "by_action": ()},
    "BayesianGame": {"quadrature": "hermite", "nodes_given": True},
    "CompleteInformationGame": {
        "nodes": 32,
        "quadrature": "hermite",
        "pure": False,
        "shock": None,
        "nodes_given": True,
        "draws_given": True,
    },
}


def class_of(tag: str) -> type:
    """The class with this tag. An unknown one is a `KeyError`."""
    module, _, name = HOMES[tag].partition(":")
    return getattr(importlib.import_module(module), name)


def tag_of(kind: type) -> str | None:
    """The tag of exactly this class, if it has one."""
    named = (tag for tag, home in HOMES.items() if home.endswith(f":{kind.__name__}"))
    return next((tag for tag in named if class_of(tag) is kind), None)


def tag_in_format_1(label: str) -> str:
    """The tag for what format 1 called a class."""
    if label in _FORMAT_1:
        return _FORMAT_1[label]
    if not label.startswith("diffgames."):
        raise KeyError(label)
    return label.partition(":")[2]
