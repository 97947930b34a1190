"""Choosing descriptors and collective variables, and the regions and walls on them."""
