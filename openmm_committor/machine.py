"""What this computer offers."""

import os

# The cores of a job on this node, under SLURM, PBS, Torque, Grid Engine and LSF.
_ALLOCATIONS = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
)
_THREADS = "OPENMM_CPU_THREADS"


def _count_in(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


_USERS_THREADS = _count_in(_THREADS)  # read before `limit_openmm` writes it


def usable_cores() -> int:
    """The cores that this process may use, which in a job or container are fewer than the node's."""
    from joblib import cpu_count  # which knows of affinity and of a container's quota

    return min([cpu_count(), *filter(None, map(_count_in, _ALLOCATIONS))])


def threads_each(workers: int) -> int:
    return _USERS_THREADS or max(1, usable_cores() // workers)


def limit_openmm(threads: int | None = None) -> int:
    """Hold OpenMM to `threads`, or to the usable cores, where it would take the whole node.

    Its PME on the CPU heeds only this variable, and reads it only once in a process.
    """
    threads = threads or threads_each(1)
    os.environ[_THREADS] = str(threads)
    return threads
