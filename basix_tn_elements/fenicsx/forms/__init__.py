"""Our cell kernels behind UFL forms, inside DOLFINx's own ``Form``."""
