"""Our operators as PETSc matrices."""
