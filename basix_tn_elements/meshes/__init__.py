"""Meshes of simplices, with their checks, groups and files."""
