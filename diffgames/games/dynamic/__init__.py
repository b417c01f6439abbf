"""Entry and exit over time, with private shocks."""
