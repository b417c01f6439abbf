"""Estimators that make exact moments small."""
