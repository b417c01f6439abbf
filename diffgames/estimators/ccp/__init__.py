"""Estimation from conditional choice probabilities (CCP), in static and dynamic games alike."""
