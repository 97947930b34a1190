"""Building systems from input files, and running walkers on them."""
