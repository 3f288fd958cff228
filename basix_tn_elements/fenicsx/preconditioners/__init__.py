"""Factors, multigrid cycles and block preconditioners, behind one protocol."""
