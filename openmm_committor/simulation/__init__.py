"""Running OpenMM: walkers and shots, in this process or in others."""
