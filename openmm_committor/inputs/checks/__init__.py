"""Whether the structures and the System are the chemistry that the user meant."""
