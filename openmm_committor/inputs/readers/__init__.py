"""Reading users' files: structures, topologies, force fields and Python code."""
