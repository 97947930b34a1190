"""Descriptors that users write as torch modules."""

import copy
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import CommittorError
from .base import Index, Kind, Namer, Table
from .images import Joined, image_table
from .points import Point


@contextmanager
def quiet_torchscript() -> Iterator[None]:
    """TorchScript is deprecated upstream, but it is the format of TorchForce and of PLUMED."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit.*")
        yield


class TorchDescriptor(Kind):
    """Any torch module from the positions of `atoms`, (frames, atoms, 3), to (frames, values).

    With `uses_box` it also gets the boxes, (frames, 3, 3), and the atoms in any images; without,
    their molecules are brought together. The module is copied and converted to float64.
    It has no compiled form, so the bias runs on the `torch` or `torchforce` carrier.

    >>> from openmm_committor.descriptors import Descriptors
    >>> class Spread(torch.nn.Module):
    ...     def forward(self, positions):
    ...         return positions.var(1).sum(-1, keepdim=True)
    >>> Descriptors([TorchDescriptor(Spread(), atoms=[0, 1])])([[[0, 0, 0], [2, 0, 0]]])
    array([[2.]])
    """

    type = "torch"

    def __init__(
        self,
        module: torch.nn.Module,
        atoms: Sequence[int],
        uses_box: bool = False,
        name: str = "custom",
    ) -> None:
        self.atoms = tuple(map(int, atoms))
        self.uses_box = uses_box
        self.name = name
        self._module = copy.deepcopy(module).double().eval()
        for parameter in self._module.parameters():
            parameter.detach_().requires_grad_(False)
        try:
            shape = tuple(self._module(*self._example(2)).shape)
        except Exception as error:
            raise CommittorError(
                f"the module {name} fails on positions of shape (2, {len(self.atoms)}, 3): "
                f"{str(error).strip().splitlines()[-1:]}"
            ) from error
        if len(shape) != 2 or shape[0] != 2:
            raise CommittorError(f"the module {name} must return (frames, values), not {shape}")
        self._size = shape[1]

    def _example(self, frames: int) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed(0)
        positions = torch.rand(frames, len(self.atoms), 3, generator=generator).double()
        box = 3 * torch.eye(3).double().repeat(frames, 1, 1)
        return (positions, box) if self.uses_box else (positions,)

    def points(self) -> Iterable[Point]:
        return self.atoms

    def groups(self) -> list[Sequence[int]]:
        return [] if self.uses_box else [self.atoms]

    def labels(self, name: Namer) -> list[str]:
        return [f"{self.name}[{i}]" for i in range(self._size)]

    def table(self, index: Index) -> Table:
        raise CommittorError(
            f"the torch module {self.name} has no compiled form: use --force torch or torchforce"
        )

    def module(self, index: Index) -> torch.nn.Module:
        wrapper = _WithBox if self.uses_box else _WithoutBox
        if self.uses_box or index.by_first:
            members, table = np.array([(index[atom], 0) for atom in self.atoms]), image_table([])
        else:
            members, table = index.images(self.atoms)
        return wrapper(copy.deepcopy(self._module), Joined(members, table))

    def script(self) -> bytes:
        """The module as TorchScript: scripted if it can be, else traced and checked."""
        buffer = io.BytesIO()
        with quiet_torchscript():
            try:
                scripted = torch.jit.script(self._module)
            except Exception:
                scripted = torch.jit.trace(self._module, self._example(2))
                probe = self._example(3)
                got, wanted = scripted(*probe), self._module(*probe)
                if got.shape != wanted.shape or not torch.allclose(got, wanted):
                    raise CommittorError(
                        f"the module {self.name} can be neither scripted nor traced, so it "
                        "cannot be stored: make it work with torch.jit.script"
                    ) from None
            torch.jit.save(scripted, buffer)
        return buffer.getvalue()

    @classmethod
    def from_script(cls, script: bytes, **options: Any) -> "TorchDescriptor":
        with quiet_torchscript():
            return cls(torch.jit.load(io.BytesIO(script), map_location="cpu"), **options)


class _WithoutBox(torch.nn.Module):
    def __init__(self, inner: torch.nn.Module, joined: Joined) -> None:
        super().__init__()
        self.inner, self.joined = inner, joined

    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        return self.inner(self.joined(points, box))


class _WithBox(_WithoutBox):
    def forward(self, points: Tensor, box: Tensor) -> Tensor:
        return self.inner(self.joined(points, box), box)
