"""Solvers for the paper's two problems, two applications of lumping, and convergence studies."""
