"""Small molecules that the force field lacks, from SDF or mol2 files. This needs RDKit."""
