"""What is computed from a fit."""
