"""A run opened for reading, and what can be asked of it."""
