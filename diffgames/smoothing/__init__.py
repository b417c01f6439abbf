"""Kernels, local polynomials and sieves: arrays in, arrays out."""
