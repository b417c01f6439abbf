"""Hidden types of market, over any game that has a likelihood."""
