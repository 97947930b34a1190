"""What this computer offers."""

import os


def usable_cores() -> int:
    """The cores that this process may use, which under a scheduler are fewer than the node's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
