"""DOLFINx's meshes, spaces and coefficients as ours."""
