"""Jobs for systems of a few particles."""

import zlib
from dataclasses import replace

import numpy as np
import openmm

from openmm_committor.descriptors import Descriptors, Distances
from openmm_committor.simulation.engine import Job
from openmm_committor.simulation.platforms import Hardware
from openmm_committor.simulation.walker import Parcel, Task, advance
from openmm_committor.storage.trajectory import Frames

REFERENCE = Hardware("Reference", "compiled")
BOND = Descriptors([Distances(((0, 1),))])
PAIR = np.array([[0.0, 0, 0], [0.5, 0, 0]])


def job_of(system, hardware=REFERENCE, **more):
    packed = zlib.compress(openmm.XmlSerializer.serialize(system).encode())
    return replace(Job(packed, 300.0, 1.0, 0.002, hardware), **more)


def particles(*masses):
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    return system


def walk(job, state, stops):
    parcel, parts = Parcel.of(job), []
    for stop in stops:
        while state.step < stop:
            state, frames = advance(Task(parcel, state, stop))
            parts += [frames] if frames else []
    return state, Frames.join(parts) if parts else None
