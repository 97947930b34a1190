"""Unbiased shots from the frames of a run: rates, routes, and the test of the committor."""
