"""Side-by-side tables and plots."""
