"""The section `system`: what is simulated."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from .expression import check_expression
from .fields import (
    Duration,
    FileName,
    Length,
    Lower,
    Mass,
    Molarity,
    NotNegative,
    Number,
    OneOrMany,
    Positive,
    Pressure,
    Rate,
    Section,
    Temperature,
    Time,
    fault,
)
from .units import GAS_CONSTANT, Scales, convert

POTENTIAL_SUFFIX = ".potential"
SOURCES = ("potential", "forcefield", "gromacs", "amber", "charmm", "xml", "python")
#: The value of `python` in a run that a script began with a `Setup`.
SCRIPTED = "<Setup>"

_DYNAMICS = {"friction", "timestep", "minimize", "equilibration"}
_MOLECULE = _DYNAMICS | {"temperature", "pressure", "barostat", "box"}
_BUILT = _MOLECULE | {"constraints", "hydrogen_mass", "nonbonded"}
_BUILT |= {"cutoff", "switch_distance", "ewald_tolerance", "dispersion_correction"}
_APPLIES = {
    "potential": _DYNAMICS | {"mass"},
    "forcefield": _BUILT | {"molecules", "solvate", "ph", "repair"},
    "gromacs": _BUILT | {"include_dir"},
    "amber": _BUILT | {"implicit_solvent"},
    "charmm": _BUILT | {"implicit_solvent", "parameters"},
    "xml": _MOLECULE,
    "python": _MOLECULE | {"function"},
}


def _potential(text: str) -> str:
    return text if text.lower().endswith(POTENTIAL_SUFFIX) else check_expression(text)


def _as_vectors(box: Any) -> Any:
    """Three vectors, from the side of a cube, three sides, or three sides and three angles."""
    given = list(box) if isinstance(box, list | tuple) else [box] * 3
    rows = [isinstance(part, list | tuple) for part in given]
    if rows == [True] * 3:
        return given
    if any(rows) or len(given) not in (3, 6):
        raise ValueError(
            "give one side, three sides, three sides and three angles, or three vectors"
        )
    a, b, c = (convert(str(side), {"nm": 1}, Scales()) for side in given[:3])
    angles = [convert(str(angle), {"rad": 1}, Scales()) for angle in given[3:]]
    alpha, beta, gamma = [round(math.cos(angle), 10) for angle in angles] or [0, 0, 0]
    if min(a, b, c) <= 0 or 1 + 2 * alpha * beta * gamma <= alpha**2 + beta**2 + gamma**2:
        raise ValueError("this box has no volume")
    sine = math.sqrt(1 - gamma**2)
    y = (alpha - beta * gamma) / sine
    z = math.sqrt(1 - beta**2 - y**2)
    vectors = [[a, 0, 0], [b * gamma, b * sine, 0], [c * beta, c * y, c * z]]
    return [[f"{x:.9g} nm" for x in vector] for vector in vectors]


def _upright(box: Any) -> Any:
    if box[0][1] or box[0][2] or box[1][2] or min(box[i][i] for i in range(3)) <= 0:
        raise ValueError("the vectors must be [a, 0, 0], [., b, 0] and [., ., c], with a, b, c > 0")
    return box


Files = Annotated[tuple[FileName, ...], OneOrMany, Field(min_length=1)]
_Vector = tuple[Length, Length, Length]
Box = Annotated[
    tuple[_Vector, _Vector, _Vector], BeforeValidator(_as_vectors), AfterValidator(_upright)
]
WaterModel = Literal["tip3p", "spce", "tip4pew", "tip5p", "opc", "opc3", "tip3pfb", "tip4pfb"]


class Solvate(Section):
    padding: Annotated[Length, Positive] = 1.0
    shape: Literal["cube", "dodecahedron"] = "cube"
    # Unless it is given, the force field decides. Stored runs hold this value for "not given".
    model: Annotated[WaterModel, Lower] = "tip3p"
    ionic_strength: Annotated[Molarity, NotNegative] = 0.0
    positive_ion: Literal["Na+", "K+", "Li+", "Cs+", "Rb+"] = "Na+"
    negative_ion: Literal["Cl-", "Br-", "F-", "I-"] = "Cl-"


class Repair(Section):
    """What may be changed, beyond hydrogens, side chains, ends, water and buffer."""

    loops: Annotated[Literal["build", "cut"], Lower] | None = None
    mutations: Literal["A", "B"] | None = None
    modified: Annotated[Literal["replace"], Lower] | None = None
    disulfides: Annotated[Literal["shared"], Lower] | None = None
    remove: Annotated[tuple[Annotated[str, AfterValidator(str.upper)], ...], OneOrMany] = ()


class MoleculeFile(Section):
    """An SDF or mol2 file, which may also be written as its name alone."""

    structure: FileName
    charges: Annotated[Literal["am1bcc", "given"], Lower] = "am1bcc"


def _as_molecules(given: Any) -> Any:
    listed = given if isinstance(given, list | tuple) else [given]
    return [{"structure": each} if isinstance(each, str) else each for each in listed]


Molecules = Annotated[tuple[MoleculeFile, ...], BeforeValidator(_as_molecules), Field(min_length=1)]


class SystemSettings(Section):
    potential: Annotated[str, AfterValidator(_potential)] | None = None
    forcefield: Files | None = None
    molecules: Molecules | None = None
    gromacs: FileName | None = None
    amber: FileName | None = None
    charmm: FileName | None = None
    xml: FileName | None = None
    python: FileName | None = None
    function: Annotated[str, Field(min_length=1)] | None = None
    include_dir: FileName | None = None
    parameters: Files | None = None
    temperature: Annotated[Temperature, Positive] | None = None
    pressure: Annotated[Pressure, Positive] | None = None
    barostat: Annotated[Literal["isotropic", "anisotropic", "membrane"], Lower] | None = None
    box: Box | None = None
    friction: Annotated[Rate, Positive] | None = None
    timestep: Duration | None = None
    mass: Annotated[Mass, Positive] | None = None
    constraints: Annotated[Literal["none", "hbonds", "allbonds"], Lower] | None = None
    hydrogen_mass: Annotated[Mass, Positive] | None = None
    nonbonded: Annotated[Literal["nocutoff", "cutoff", "reaction_field", "pme"], Lower] | None = (
        None
    )
    cutoff: Annotated[Length, Positive] | None = None
    switch_distance: Annotated[Length, Positive] | None = None
    ewald_tolerance: Annotated[Number, Field(gt=0, lt=1)] | None = None
    dispersion_correction: bool | None = None
    implicit_solvent: Annotated[Literal["hct", "obc1", "obc2", "gbn", "gbn2"], Lower] | None = None
    solvate: Solvate | None = None
    ph: Annotated[Number, Field(ge=0, le=14)] | None = None
    repair: Repair | None = None
    minimize: bool | None = None
    equilibration: Annotated[Time, NotNegative] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = [name for name in SOURCES if getattr(self, name) is not None]
        if len(sources) != 1:
            raise ValueError(f"give exactly one of {', '.join(SOURCES)}")
        for key, value in self:
            if value is not None and key not in _APPLIES[self.source] | {self.source}:
                hint = ": list implicit/obc2.xml or the like under `forcefield`"
                extra = hint if (key, self.source) == ("implicit_solvent", "forcefield") else ""
                raise fault(key, f"this has no effect on a system given by `{self.source}`{extra}")
        if not self.reduced and self.temperature is None:
            raise fault("temperature", "this key is missing: give it as in `temperature: 300 K`")
        if self.charmm and not self.parameters:
            raise fault("parameters", "a psf file needs its parameter files, listed here")
        if self.box and self.solvate:
            raise fault("box", "`solvate` makes a box of its own: set its `padding` instead")
        if self.barostat and not (self.pressure or self.ready_made):
            raise fault("barostat", "this needs a `pressure`")
        if self.function and self.scripted:
            raise fault("function", "this has no effect on a Setup")
        return self

    @property
    def source(self) -> str:
        return next(name for name in SOURCES if getattr(self, name) is not None)

    @property
    def key(self) -> str:
        """The one to name for a fault in the System."""
        return "system" if self.scripted else f"system.{self.source}"

    @property
    def scripted(self) -> bool:
        return self.python == SCRIPTED

    @property
    def ready_made(self) -> bool:
        """Whether the user gives a whole System, rather than parameters for one."""
        return bool(self.xml or self.python)

    @property
    def reduced(self) -> bool:
        """Whether this is a model surface, where energies are in kT."""
        return self.potential is not None

    @property
    def kt(self) -> float:
        return 1.0 if self.temperature is None else GAS_CONSTANT * self.temperature

    @property
    def step(self) -> float:
        """The time step, or its default."""
        heavy_hydrogens = (self.hydrogen_mass or 0) >= 3
        molecular = 0.0005 if self.constraints == "none" else 0.004 if heavy_hydrogens else 0.002
        return self.timestep or (0.005 if self.reduced else molecular)
