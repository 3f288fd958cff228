"""Matrices, loads and point blocks of a `Space`."""
