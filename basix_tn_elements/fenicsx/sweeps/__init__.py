"""Sweeps over a parameter, by the reduced basis method."""
