"""The optimiser, the sandwich and test statistics: arrays in, arrays out."""
