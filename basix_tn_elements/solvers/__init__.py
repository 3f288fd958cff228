"""The multigrid cycle, and the choice between a direct and an iterative solve."""
