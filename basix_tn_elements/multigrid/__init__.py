"""The cycle: `levels` of falling degree, their `smoothers`, and the `coarsest` solve."""
