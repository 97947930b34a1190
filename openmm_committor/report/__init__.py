"""The report of a run: its sections, their figures and the HTML page."""
