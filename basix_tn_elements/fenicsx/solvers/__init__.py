"""`LinearProblem`, and the solvers that it chooses from."""
