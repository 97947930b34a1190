"""Everything that a run takes from its input files, in a form that no longer needs them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import mdtraj
import numpy as np
from pydantic import TypeAdapter

from ..arrays import Array
from ..bias import Kolmogorov, Wall
from ..bias.effective import Variable
from ..descriptors import Center, Descriptors, FramePoint
from ..errors import CommittorError, SettingError
from ..model import Committor, Network, pack_descriptors, unpack_descriptors
from ..settings.funnel import Funnel
from ..settings.input_files import Finder
from ..settings.root import Settings
from ..settings.units import GAS_CONSTANT
from ..simulation.engine import Job
from ..simulation.platforms import Hardware
from ..simulation.serialized import constrained_pairs
from ..simulation.stride import soft_walls
from ..storage.files import as_array, read_arrays, write_arrays
from ..storage.topology import topology_from_json
from .defaults import with_value
from .upgrades import upgraded
from .variables.regions import Region, read_region
from .variables.selection import Selector
from .variables.walls import find_variable, funnel_walls, in_units_of, make_walls

_ARRAYS = (
    *("masses", "bonds", "positions", "boxes", "stored_atoms"),
    *("code_energies", "reach", "other_mouth"),
)
_POINTS = TypeAdapter(dict[str, Center | FramePoint])


@dataclass(frozen=True)
class Problem:
    settings: Settings  # with every default filled in
    given: dict[str, Any]  # as the user wrote them
    hashes: dict[str, str]  # of the input files, by key
    system: bytes  # compressed XML
    topology_json: str
    masses: Array
    bonds: Array
    positions: Array  # (2, atoms, 3), for A and B
    boxes: Array | None
    stored_atoms: Array
    descriptors: Descriptors
    variables: dict[str, Descriptors]
    points: dict[str, Center | FramePoint]
    initial_network: Network | None = None
    versions: dict[str, str] = field(default_factory=dict)
    code_energies: Array | None = None  # of the forces that are code, if there are any
    trusted: bool = False  # whether that code may run. It is never stored
    reach: Array | None = None  # how near each atom bonds, if `bonds` do not keep molecules whole
    prepared: list[str] = field(default_factory=list)  # PDB text of A and B, if they were repaired
    templates: str = ""  # the force field that was made for `system.molecules`
    other_mouth: Array | None = None  # B once more, with the ligand beyond a funnel's second mouth

    @property
    def runnable(self) -> bool:
        return self.trusted or self.code_energies is None

    def check_runnable(self) -> None:
        if not self.runnable:
            raise CommittorError(
                "new dynamics would run the code in this run's System. If you trust its source, "
                "pass --trust (trust=True in Python)"
            )

    @property
    def kt(self) -> float:
        return self.settings.system.kt

    @property
    def energy_unit(self) -> str:
        return "kT" if self.settings.system.reduced else "kJ/mol"

    @property
    def time_unit(self) -> str:
        return "time" if self.settings.system.reduced else "ps"

    @property
    def funnel(self) -> Funnel | None:
        return Funnel.of(self.settings.funnel) if self.settings.funnel else None

    @cached_property
    def topology(self) -> mdtraj.Topology:
        return topology_from_json(self.topology_json)

    @cached_property
    def skeleton(self) -> Array:
        """The bonds that both states have, whether or not a spring holds them."""
        listed = [(a.index, b.index) for a, b in self.topology.bonds]
        return (
            self.bonds
            if self.reach is None
            else np.array([*self.bonds, *listed], int).reshape(-1, 2)
        )

    @cached_property
    def constraints(self) -> Array:
        """The constrained pairs of stored atoms."""
        pairs = constrained_pairs(zlib.decompress(self.system).decode())
        return pairs[np.isin(pairs, self.stored_atoms).all(axis=1)]

    @cached_property
    def stored_topology(self) -> mdtraj.Topology:
        whole = len(self.stored_atoms) == len(self.masses)
        return self.topology if whole else self.topology.subset(self.stored_atoms)

    def selector(self, files: Finder) -> Selector:
        selector = Selector(
            self.topology,
            self.masses,
            self.bonds,
            self.positions,
            self.boxes,
            files,
            self.stored_atoms,
        )
        selector.points = dict(self.points)
        return selector

    def walls(self, state: str | None = None) -> tuple[Wall, ...]:
        """The walls of the system, with the restraints of `state` if one is named."""
        settings = self.settings
        walls = make_walls(settings.walls, self.variables, settings.scales, "walls")
        if self.funnel:
            walls += funnel_walls(self.funnel, self.variables)
        if state:
            restraints = getattr(settings.states, state).restraints
            walls += make_walls(
                restraints, self.variables, settings.scales, f"states.{state}.restraints"
            )
        return tuple(walls)

    def regions(self) -> list[Region]:
        """Of A and of B. One that the user left out is empty."""
        return [read_region(self.settings, state, self.variables) for state in "AB"]

    @property
    def walker_at_other_mouth(self) -> str:
        """The name of the unbiased walker that starts there, after those of the settings."""
        return f"B{self.settings.sampling.walkers}"

    @property
    def guessed_region(self) -> bool:
        """Whether A's region is a first guess about a ligand's pose, which its frames then narrow."""
        made = self.settings.ligand and self.settings.states.A.region
        return bool(made and "region" not in self.given["states"]["A"])

    def settings_as_yaml(self) -> str:
        """To run again from. It lacks a guessed region, which would pass for the user's own."""
        unguessed = with_value(self.settings, "states.A.region", None)
        return (unguessed if self.guessed_region else self.settings).as_yaml()

    def opes_variables(self) -> tuple[Variable, ...]:
        return tuple(
            "z" if name == "z" else find_variable(self.variables, name, "bias.opes.variables")
            for name in self.settings.bias.opes.variables
        )

    def opes_arguments(self, barrier: float | None) -> dict[str, Any]:
        opes, variables = self.settings.bias.opes, self.opes_variables()
        if not variables:
            return {}
        kinds = [v.kinds[0] if isinstance(v, Descriptors) else None for v in variables]
        sigma = opes.sigma and [
            in_units_of(text, kind.unit if kind else "", self.settings.scales, "bias.opes.sigma")
            for text, kind in zip(opes.sigma, kinds, strict=True)
        ]
        if sigma and min(sigma) <= 0:
            raise SettingError("bias.opes.sigma", "a width must be greater than 0")
        periods = [kind.period if kind else 0.0 for kind in kinds]
        return {
            "barrier": barrier,
            "kt": self.kt,
            "pace": opes.pace,
            "sigma": sigma,
            "periods": periods,
        }

    @property
    def compilable(self) -> bool:
        acting = [
            self.descriptors,
            *(v for v in self.opes_variables() if isinstance(v, Descriptors)),
        ]
        acting += [wall.variable for state in "AB" for wall in self.walls(state)]
        on_descriptors = self.settings.bias.kolmogorov.gradient == "descriptors"
        return on_descriptors and all(each.compilable for each in acting)

    def plain_job(self, hardware: Hardware, state: str | None = None) -> Job:
        self.check_runnable()
        system = self.settings.system
        assert system.friction is not None
        temperature = system.temperature or 1 / GAS_CONSTANT
        job = Job(
            self.system, temperature, system.friction, system.step, hardware, self.walls(state)
        )
        contacts = None if self.reach is None else (self.bonds, self.reach)
        return replace(job, stored_atoms=self.stored_atoms, trusted=self.trusted, contacts=contacts)

    def biased_job(
        self,
        hardware: Hardware,
        committor: Committor,
        barrier: float | None,
        damping: float = 1.0,
        variables: Sequence[Variable] | None = None,
        sigma: Sequence[float] | None = None,
        epsilon: float | None = None,
    ) -> Job:
        """`variables` and their widths `sigma` take the place of those of the settings."""
        v_k, opes = self.settings.bias.kolmogorov, self.opes_arguments(barrier)
        variables = self.opes_variables() if variables is None else variables
        if opes:
            opes["periods"] = [0.0 if isinstance(v, str) else v.kinds[0].period for v in variables]
            opes["sigma"] = sigma or opes["sigma"]
        plain = self.plain_job(hardware)
        stride = self.settings.bias.stride or 1  # a run that began without one keeps every step
        return replace(
            plain,
            friction=self.settings.sampling.friction or plain.friction,
            committor=committor,
            kolmogorov=Kolmogorov(
                damping * (v_k.strength or 0.0),
                v_k.gradient,
                v_k.epsilon or epsilon or Kolmogorov.epsilon,
                v_k.delta or 0.0,
            ),
            opes=opes,
            variables=tuple(variables),
            interval=self.settings.steps(self.settings.sampling.frame_interval),
            stride=stride,
            soft_walls=soft_walls(
                plain.walls, self.masses, self.positions, self.boxes, stride * plain.timestep
            ),
        )

    def save(self, path: Path) -> None:
        arrays = {key: getattr(self, key) for key in _ARRAYS if getattr(self, key) is not None}
        arrays |= {
            "system": as_array(self.system),
            "topology": as_array(self.topology_json.encode()),
        }
        arrays |= self.initial_network.arrays() if self.initial_network else {}
        arrays |= {f"prepared_{n}": as_array(text.encode()) for n, text in enumerate(self.prepared)}
        arrays |= {"templates": as_array(self.templates.encode())} if self.templates else {}
        definitions = {}
        for name, descriptors in {"": self.descriptors, **self.variables}.items():
            definitions[name], scripts = pack_descriptors(descriptors, f"{name}.")
            arrays |= scripts
        header = {
            "settings": self.settings.as_data(),
            "given": self.given,
            "hashes": self.hashes,
            "descriptors": definitions,
            "points": _POINTS.dump_python(self.points, mode="json"),
            "versions": self.versions,
        }
        write_arrays(path, header, arrays)

    @classmethod
    def load(cls, path: Path, trust: bool = False) -> "Problem":
        header, arrays = read_arrays(path)
        sets = {
            name: unpack_descriptors(definition, arrays, path, trust, f"{name}.")
            for name, definition in header["descriptors"].items()
        }
        return cls(
            *upgraded(header["settings"], header["given"]),
            header["hashes"],
            arrays["system"].tobytes(),
            arrays["topology"].tobytes().decode(),
            **{key: arrays.get(key) for key in _ARRAYS},  # type: ignore[arg-type]
            descriptors=sets.pop(""),
            variables=sets,
            points=_POINTS.validate_python(header["points"]),
            initial_network=Network.from_arrays(arrays) if "w0" in arrays else None,
            versions=header["versions"],
            trusted=trust,
            prepared=[
                arrays[key].tobytes().decode()
                for key in sorted(arrays)
                if key.startswith("prepared_")
            ],
            templates=arrays["templates"].tobytes().decode() if "templates" in arrays else "",
        )
