"""Monte Carlo studies, the bootstrap and the papers' designs."""
