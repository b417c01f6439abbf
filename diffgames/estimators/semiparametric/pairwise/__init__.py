"""Pairwise differences (Aradillas-Lopez, 2012)."""

from diffgames.estimators.semiparametric.pairwise.estimator import PairwiseDifference
