"""Estimators: what they all share, and a folder per family."""
