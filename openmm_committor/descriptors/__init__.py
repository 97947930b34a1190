"""Functions of the positions: the inputs of the network, and the variables of walls and OPES."""

from .angles import Angles
from .axis import AxisOffset
from .cartesian import Coordinates
from .collection import Descriptors
from .contacts import Contacts
from .coordination import Coordination
from .custom import TorchDescriptor
from .distances import Distances
from .gyration import Gyration
from .moments import Moments
from .points import Center, Frame, FramePoint
from .rmsd import Rmsd
from .sorting import Sorted
from .steinhardt import Steinhardt
from .torsions import Torsions

__all__ = [
    "Angles",
    "AxisOffset",
    "Center",
    "Contacts",
    "Coordinates",
    "Coordination",
    "Descriptors",
    "Distances",
    "Frame",
    "FramePoint",
    "Gyration",
    "Moments",
    "Rmsd",
    "Sorted",
    "Steinhardt",
    "TorchDescriptor",
    "Torsions",
]
