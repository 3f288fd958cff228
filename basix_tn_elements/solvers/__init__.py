"""Direct and Krylov solves, the choice between them, and the check of a result."""
