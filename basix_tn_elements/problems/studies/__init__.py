"""The paper's convergence studies."""
