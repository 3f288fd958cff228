"""Mass and stiffness on cells with sorted vertices, applied to many cells at once."""
