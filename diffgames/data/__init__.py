"""`Markets`, the data of a game, and subsets of them."""
