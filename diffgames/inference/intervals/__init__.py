"""Confidence sets that invert a test."""
