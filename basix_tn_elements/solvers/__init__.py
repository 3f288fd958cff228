"""Direct and Krylov solves, the choice between them, and the judgement of a result."""
