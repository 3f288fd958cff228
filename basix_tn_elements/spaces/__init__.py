"""Numbering, frames, `Space`, interpolation and constraints."""
