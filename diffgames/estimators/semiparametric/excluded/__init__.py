"""Excluded regressors (Lewbel and Tang, 2012)."""

from diffgames.estimators.semiparametric.excluded.estimator import ExcludedRegressors
