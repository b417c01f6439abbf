"""Estimators that maximise a likelihood or a pseudo-likelihood."""
