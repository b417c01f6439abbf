"""Many binary players with one shock each, who play only pure equilibria."""
