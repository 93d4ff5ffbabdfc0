"""Find everything that is wrong with a net at once. `flexagg.grid.checks.run` is the way in."""
