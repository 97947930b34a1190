"""Small systems whose behaviour is known, on which a platform can be tried."""

import zlib
from dataclasses import replace

import numpy as np
import openmm
from openmm import app

from ..arrays import Array
from ..bias import Kolmogorov, Opes, Wall
from ..bias.fast_reads import nanometers
from ..descriptors import Center, Coordination, Descriptors, Distances, Torsions
from ..model import Committor, Network, q_of_z
from ..settings.units import GAS_CONSTANT
from ..storage.checkpoint import WalkerState
from .engine import Job
from .molecules import molecules_of
from .platforms import Hardware

TEMPERATURE = 300.0
KT = GAS_CONSTANT * TEMPERATURE
# The dimer's bond has the energy kT (_HEIGHT (z² - 1)² + _TILT z), with z = (r - _MIDDLE) / _WIDTH.
_HEIGHT, _TILT, _MIDDLE, _WIDTH = 8.0, 2.0, 0.45, 0.1


def _job(system: openmm.System, friction: float, timestep: float, hardware: Hardware) -> Job:
    packed = zlib.compress(openmm.XmlSerializer.serialize(system).encode())
    return Job(packed, TEMPERATURE, friction, timestep, hardware)


def water(hardware: Hardware, free: bool = False) -> tuple[Job, WalkerState]:
    """A skewed box with PME, and a bias across its molecules, which lie in scattered images.

    If it is `free`, nothing but the forces changes a velocity.
    """
    box = np.array([[1.6, 0.0, 0.0], [0.4, 1.6, 0.0], [-0.3, 0.5, 1.6]])
    field, model = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
    model.addSolvent(field, boxVectors=[openmm.Vec3(*vector) for vector in box])
    held = {"rigidWater": not free, "removeCMMotion": not free}
    system = field.createSystem(model.topology, app.PME, nonbondedCutoff=0.7, **held)
    molecules, rng = molecules_of(system), np.random.default_rng(0)
    images = rng.integers(-2, 3, (molecules.max() + 1, 3)) @ box
    oxygens = tuple(range(0, len(molecules), 3))
    kinds = [
        Distances(((0, 30), (4, 92), (Center((6, 7, 8)), 151), (13, 14))),
        Torsions(((1, 0, 60, 61),)),
        Coordination(sites=(0, 120), neighbors=oxygens[::2], r0=0.35, cutoff=0.7),
    ]
    descriptors = Descriptors(kinds, molecules)
    shapes = (8, len(descriptors)), (1, 8)
    network = Network([(0.3 * rng.normal(size=shape), np.zeros(shape[0])) for shape in shapes])
    job = replace(
        _job(system, 0.0, 0.0005, hardware) if free else _job(system, 5.0, 0.002, hardware),
        walls=(Wall(Descriptors([Distances(((3, 180),))], molecules), 20.0, above=0.1),),
        committor=Committor(descriptors, network),
        kolmogorov=Kolmogorov(KT),
        opes={"barrier": 5 * KT, "kt": KT, "pace": 50, "sigma": [0.2]},
        variables=("z",),
        minimize=30,
    )
    positions = nanometers(model.positions) + images[molecules]
    return job, WalkerState(1, positions, box, opes=Opes(**job.opes).state())


def cold_gas(hardware: Hardware) -> tuple[Job, WalkerState, Array]:
    """Free atoms at rest, which only the thermostat can warm. Also returns their masses."""
    system, masses = openmm.System(), np.linspace(1.0, 40.0, 2000)
    for mass in masses:
        system.addParticle(mass)
    system.addForce(openmm.CMMotionRemover())  # takes out the noise that atoms have in common
    positions = np.random.default_rng(0).uniform(0, 5, (len(masses), 3))
    start = WalkerState(1, positions, None, velocities=np.zeros_like(positions))
    return _job(system, 100.0, 0.002, hardware), start, masses


def dimer(hardware: Hardware, seed: int) -> tuple[Job, dict[str, WalkerState]]:
    """A bond with two lengths, under V_K and OPES, and a walker that starts with each."""
    system, z = openmm.System(), f"(r - {_MIDDLE}) / {_WIDTH}"
    bond = openmm.CustomBondForce(f"{KT} * ({_HEIGHT} * (z^2 - 1)^2 + {_TILT} * z); z = {z}")
    bond.addBond(system.addParticle(12.0), system.addParticle(12.0))
    system.addForce(bond)
    network = Network([([[1 / _WIDTH]], [-_MIDDLE / _WIDTH])])
    job = replace(
        _job(system, 10.0, 0.004, hardware),
        committor=Committor(Descriptors([Distances(((0, 1),))]), network),
        kolmogorov=Kolmogorov(0.5 * KT),
        opes={"barrier": 10 * KT, "kt": KT, "pace": 100},
        variables=("z",),
        interval=50,
    )
    lengths, empty = {"A0": _MIDDLE - _WIDTH, "B0": _MIDDLE + _WIDTH}, Opes(**job.opes).state()
    return job, {
        name: WalkerState(2 * seed + i, np.array([[0, 0, 0], [r, 0, 0]]), None, opes=empty)
        for i, (name, r) in enumerate(lengths.items())
    }


def dimer_free_energy() -> float:
    """-ln(⟨q⟩/⟨1 - q⟩), by quadrature."""
    z = np.linspace(-3, 3, 2001)
    density = (_MIDDLE + _WIDTH * z) ** 2 * np.exp(-_HEIGHT * (z**2 - 1) ** 2 - _TILT * z)
    return float(np.log(density @ q_of_z(-z) / (density @ q_of_z(z))))
