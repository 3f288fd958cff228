"""Meshes, the global numbering of the paper's section 6, and function spaces."""
