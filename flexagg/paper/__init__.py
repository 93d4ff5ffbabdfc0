"""The grid, the comparison and the charts that the notebooks reproduce the paper with. No command uses them."""
