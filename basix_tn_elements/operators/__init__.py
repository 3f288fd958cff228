"""Matrices, matrix-free operators and integrals, each written once against a space's arrays."""
