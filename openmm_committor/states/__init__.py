"""Defining the two metastable states, and labelling the frames that lie in them."""
