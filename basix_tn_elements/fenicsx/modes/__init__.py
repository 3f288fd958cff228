"""Eigenmodes of cavities and of ports."""
