"""Estimators that reweight drawn games."""
