"""GFN2-xTB for any small molecule, through openmm-ml and tblite."""

import openmm
from openmm import app


def build(topology: app.Topology) -> openmm.System:
    try:
        from openmmml import MLPotential
        from tblite.ase import TBLite
    except ImportError as error:
        raise ImportError(f"{error}: install the extra `[xtb]`") from None
    calculator = TBLite(method="GFN2-xTB", verbosity=0)
    return MLPotential("ase").createSystem(topology, calculator=calculator)
