"""From the biased frames of a run to one unbiased ensemble, with its basins and errors."""
