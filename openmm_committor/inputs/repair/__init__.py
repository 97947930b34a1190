"""Making two entries of the Protein Data Bank one molecule that a force field can take."""
