"""From files or objects to a `Problem`: everything that a run needs, checked."""
