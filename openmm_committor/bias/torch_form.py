"""The bias as a torch module, for the `torch` and `torchforce` carriers.

The tensors stay on the device and in the precision of the module. Only z, |∇z|² and the few
variables come to the host, in one copy. There the energy is worked out in float64 next to the
OPES table, and its derivatives go back as plain scalars. So the table is never uploaded.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..descriptors import Distances
from ..descriptors.collection import DescriptorModule
from ..descriptors.geometry import Edges, constant
from ..descriptors.points import inverse_masses
from ..model import STEEPNESS, Network
from .concurrent import TERMS
from .terms import Reading, Terms


def _vector(numbers: list[float], like: Tensor) -> Tensor:
    """In TorchScript, `torch.tensor` would round the numbers to float32 on the way."""
    vector = torch.empty([len(numbers)], dtype=torch.float64)
    for i, number in enumerate(numbers):
        vector[i].fill_(number)
    return vector.to(like.device, like.dtype)


class _Energy(torch.nn.Module):
    """From `[z, |∇z|², *variables of OPES, series and walls]` to three terms and their slopes."""

    path: torch.jit.Final[str]
    dimension: torch.jit.Final[int]
    periodic: torch.jit.Final[bool]
    walls: list[list[float]]
    spans: list[list[float]]
    periods: list[float]

    def __init__(self, terms: Terms, path: str) -> None:
        super().__init__()
        v_k, opes = terms.kolmogorov, terms.opes
        self.steepness = STEEPNESS
        self.strength, self.epsilon, self.delta = map(float, (v_k.strength, v_k.epsilon, v_k.delta))
        self.walls, self.spans, self.orders = terms.walls.tolist(), terms.spans.tolist(), TERMS
        self.dimension = opes.dimension if opes else 0
        self.periods = opes.periods.tolist() if opes else []
        self.periodic = any(self.periods)
        self.prefactor = opes.prefactor if opes else 0.0
        self.log_epsilon = opes.log_epsilon if opes else 0.0
        self.path = path
        self.size = opes.table.size if opes else 0
        # TorchForce freezes a copy of the module, so there the table is a file mapped into memory.
        self.table = (
            torch.from_numpy(opes.table.T).view(-1) if opes and not path else torch.zeros(0)
        )

    def _kolmogorov(self, z: float, g2: float) -> tuple[float, float, float]:
        t = self.steepness * abs(z)
        tail = math.exp(-t)
        large = 1.0 / (1.0 + tail)
        small = tail * large
        if self.delta > 0.0:
            product = (small + self.delta) * (large + self.delta)
            log_product, slope = math.log(product), small * large * (small - large) / product
        else:
            log_product, slope = -t - 2.0 * math.log1p(tail), small - large
        energy = -self.strength * (math.log(g2 + self.epsilon) + 2.0 * log_product)
        by_z = -2.0 * self.strength * math.copysign(self.steepness, z) * slope
        return energy, by_z, -self.strength / (g2 + self.epsilon)

    def _table(self) -> Tensor:
        if self.path != "":
            return torch.from_file(self.path, shared=True, size=self.size, dtype=torch.float64)
        return self.table

    def _series(self, table: Tensor, values: list[float]) -> tuple[float, list[float]]:
        count = 2 * self.orders * len(values)
        end = self.size // (2 * self.dimension + 1)
        numbers: list[float] = table[end - count : end].tolist()
        energy, slopes = 0.0, [0.0] * len(values)
        for i, span in enumerate(self.spans):
            held = min(max(values[i], span[0]), span[1])
            for n in range(self.orders):
                at, angle = 2 * (i * self.orders + n), n * span[2] * (held - span[0])
                a, b, cosine, sine = numbers[at], numbers[at + 1], math.cos(angle), math.sin(angle)
                energy += a * cosine + b * sine
                slopes[i] += n * span[2] * (b * cosine - a * sine) if held == values[i] else 0.0
        return energy, slopes

    def _opes(self, table: Tensor, header: list[float], s: Tensor) -> tuple[float, list[float]]:
        d = self.dimension
        rows = self.size // (2 * d + 1)
        count = int(header[0])
        offsets = s - table.as_strided([count, d], [1, rows], 1)
        if self.periodic:
            periods = _vector(self.periods, s)
            offsets = offsets - periods * torch.round(offsets / periods.clamp(min=1e-30))
        inverse = table.as_strided([count, d], [1, rows], 1 + d * rows)
        scaled = offsets * inverse
        epsilon = math.exp(self.log_epsilon)
        peaks = torch.linalg.vecdot(scaled, scaled).mul_(-0.5).exp_()
        heights = table.as_strided([count], [1], 1 + 2 * d * rows) * (peaks > epsilon)
        density = header[1] * float(torch.dot(heights, peaks - epsilon))
        if not density > 1e-290:
            return self.prefactor * self.log_epsilon, [0.0] * d
        pulls: list[float] = torch.mv((scaled * inverse).t(), heights * peaks).tolist()
        factor = -self.prefactor * header[1] / (density + epsilon)
        return self.prefactor * math.log(density + epsilon), [factor * pull for pull in pulls]

    def forward(self, inputs: Tensor) -> tuple[list[float], list[float]]:
        numbers: list[float] = inputs.tolist()
        v_k, v_opes, v_walls, slopes = 0.0, 0.0, 0.0, [0.0, 0.0]
        if self.strength != 0.0:
            v_k, by_z, by_g2 = self._kolmogorov(numbers[0], numbers[1])
            slopes = [by_z, by_g2]
        first_wall, heating = 2 + self.dimension + len(self.spans), 0.0
        if self.dimension > 0:
            table = self._table()
            # Freezing would turn `float(table[i])` into a constant, but leaves `tolist` alone.
            rows = self.size // (2 * self.dimension + 1)
            header: list[float] = table.as_strided([3], [rows], 0).tolist()
            heating = header[2]
            v_opes, by_variables = self._opes(table, header, inputs[2 : 2 + self.dimension])
            slopes += by_variables
            if len(self.spans) > 0:
                energy, by_variables = self._series(table, numbers[2 + self.dimension : first_wall])
                v_opes += energy
                slopes += by_variables
        for i, wall in enumerate(self.walls):
            value = numbers[first_wall + i]
            excess = max(value - wall[2], 0.0) + min(value - wall[1], 0.0)
            v_walls += wall[0] * excess * excess
            slopes.append(2.0 * wall[0] * excess)
        slopes = [slope * (1.0 + heating) for slope in slopes]
        return [numbers[0], v_k, v_opes, v_walls] + numbers[2:first_wall], slopes


class _Layer(torch.nn.Module):
    """A tanh layer and, in `rest`, all that follows it. `saved` is a stack between the passes."""

    weight: Tensor
    transpose: Tensor
    bias: Tensor
    ones: Tensor

    def __init__(self, weight: Array, bias: Array, rest: torch.nn.Module) -> None:
        super().__init__()
        self.register_buffer("weight", torch.tensor(weight))
        self.register_buffer("transpose", torch.tensor(weight.T.copy()))
        self.register_buffer("bias", torch.tensor(bias))
        self.register_buffer("ones", torch.ones_like(self.bias))
        self.rest = rest

    def forward(self, x: Tensor, saved: list[Tensor]) -> tuple[Tensor, Tensor]:
        """z and ∂z/∂x."""
        activation = torch.tanh(torch.addmv(self.bias, self.weight, x))
        z, above = self.rest(activation, saved)
        derivative = torch.addcmul(self.ones, activation, activation, value=-1.0)
        slope = above * derivative
        saved.append(activation * slope)
        saved.append(derivative)
        return z, torch.mv(self.transpose, slope)

    def curvature(self, direction: Tensor, saved: list[Tensor]) -> Tensor:
        """-½ (∇∇z)·direction."""
        derivative, bend = saved.pop(), saved.pop()
        tangent = torch.mv(self.weight, direction)
        pull = bend * tangent
        if len(saved) > 0:
            above = self.rest.curvature(tangent * derivative, saved)  # type: ignore[operator]
            pull = torch.addcmul(pull, above, derivative)
        return torch.mv(self.transpose, pull)


class _Output(torch.nn.Module):
    weight: Tensor
    slope: Tensor
    bias: Tensor

    def __init__(self, weight: Array, bias: Array) -> None:
        super().__init__()
        self.register_buffer("weight", torch.tensor(weight))
        self.register_buffer("slope", torch.tensor(weight[0]))
        self.register_buffer("bias", torch.tensor(bias))

    def forward(self, x: Tensor, saved: list[Tensor]) -> tuple[Tensor, Tensor]:
        return torch.addmv(self.bias, self.weight, x), self.slope

    def curvature(self, direction: Tensor, saved: list[Tensor]) -> Tensor:
        return torch.zeros_like(direction)


def _layers(network: Network | None, features: int) -> torch.nn.Module:
    """The network, with zero weights on the features that are not its inputs."""
    layers = list(network.layers) if network else [(np.zeros((1, 0)), np.zeros(1))]
    weight, bias = layers[0]
    layers[0] = np.pad(weight, [(0, 0), (0, features - weight.shape[1])]), bias
    module: torch.nn.Module = _Output(*layers[-1])
    for weight, bias in layers[-2::-1]:
        module = _Layer(weight, bias, module)
    return module


def _gradient(output: Tensor, source: Tensor, again: bool) -> Tensor:
    gradient = torch.autograd.grad([output], [source], retain_graph=again, create_graph=again)[0]
    assert gradient is not None
    return gradient


class BiasModule(torch.nn.Module):
    """V_K + V_OPES + walls and their forces, from the positions of `terms.features.atoms`."""

    columns: Tensor
    incidence: Tensor
    mobility: Tensor
    to_atoms: Tensor
    only_distances: torch.jit.Final[bool]
    on_coordinates: torch.jit.Final[bool]
    only_z: torch.jit.Final[bool]
    stride: torch.jit.Final[int]

    def __init__(self, terms: Terms, masses: Array, table_path: str = "") -> None:
        super().__init__()
        features, index = terms.features, terms.features.index
        self.descriptors = DescriptorModule(features)
        self.network = _layers(terms.network, len(features))
        self.energy = _Energy(terms, table_path)
        columns = [*terms.opes_columns, *terms.series_columns, *terms.wall_columns]
        self.only_z, self.stride = columns == [-1], terms.stride
        self.register_buffer(
            "columns", torch.tensor(columns, dtype=torch.long) % (len(features) + 1)
        )

        # Distances between atoms, the usual case, need no autograd at all.
        self.on_coordinates = terms.kolmogorov.gradient == "coordinates"
        self.only_distances = (
            not self.on_coordinates
            and index.origin == len(features.atoms)
            and all(isinstance(kind, Distances) for kind in features.kinds)
            and len(features) * index.origin < 1_000_000
        )
        tables = [kind.table(index).ints for kind in features.kinds if self.only_distances]
        self.edges = Edges(np.concatenate([np.zeros((0, 3)), *tables]))
        incidence = torch.zeros(index.origin, len(self.edges.head), dtype=torch.float64)
        incidence[self.edges.head, torch.arange(incidence.shape[1])] = -1.0
        incidence[self.edges.tail, torch.arange(incidence.shape[1])] = 1.0
        self.register_buffer("incidence", incidence)

        # For |∇z|² in mass-weighted coordinates: centres hand their gradient on to their atoms,
        # and frame points count as infinitely heavy.
        sites, to_atoms = index.sites(), np.zeros((len(masses), index.origin - len(masses)))
        for site, (start, stop, fitted) in enumerate(sites.groups[sites.group_of]):
            if not fitted:
                np.add.at(
                    to_atoms[:, site], sites.members[start:stop, 0], sites.weights[start:stop]
                )
        self.register_buffer("to_atoms", torch.tensor(to_atoms))
        self.register_buffer("mobility", torch.tensor(inverse_masses(masses)))

    def _terms(self, values: Tensor, z: Tensor, g2: Tensor) -> tuple[list[float], list[float]]:
        variables = z if self.only_z else torch.cat([values, z]).index_select(0, self.columns)
        return self.energy(constant(torch.cat([z, g2, variables])).to("cpu", torch.float64))

    def _by_descriptors(self, values: Tensor) -> tuple[list[float], Tensor]:
        """The reading, and ∂V/∂descriptors."""
        saved: list[Tensor] = []
        z, g = self.network(values, saved)
        reading, slopes = self._terms(values, z, torch.mv(g.unsqueeze(0), g))
        by_values = self.network.curvature(g, saved) * (-4.0 * slopes[1])  # type: ignore[operator]
        if self.only_z:
            return reading, torch.add(by_values, g, alpha=slopes[0] + slopes[2])
        direct = _vector(slopes, g)[2:]
        direct = g.new_zeros([len(g) + 1]).index_add_(0, self.columns, direct)
        return reading, by_values + direct[:-1] + g * (direct[-1] + slopes[0])

    def _by_coordinates(self, positions: Tensor, box: Tensor) -> tuple[list[float], Tensor]:
        points = self.descriptors.place(positions, box)
        values = self.descriptors.measure(points, box)[0]
        saved: list[Tensor] = []
        z = self.network(values, saved)[0]
        g = _gradient(z.sum(), points, True)[0]
        g = g[: len(self.mobility)] + self.to_atoms @ g[len(self.mobility) :]
        g2 = torch.dot(self.mobility, g.square().sum(-1)).unsqueeze(0)
        reading, slopes = self._terms(values, z, g2)
        inputs = torch.cat([z, g2, torch.cat([values, z]).index_select(0, self.columns)])
        change = torch.dot(inputs, _vector(slopes, g))
        return reading, -_gradient(change, positions, False)[0]

    def forward(self, positions: Tensor, box: Tensor) -> tuple[list[float], Tensor]:
        """The fields of a `Reading` in a flat list, and the forces."""
        positions, box = constant(positions).unsqueeze(0), constant(box).unsqueeze(0)
        if self.only_distances:
            vectors = self.edges(positions, box)[0]
            lengths = torch.linalg.vector_norm(vectors, 2, 1)
            reading, slopes = self._by_descriptors(lengths)
            forces = torch.mm(self.incidence, vectors * (slopes / lengths).unsqueeze(1))
        elif self.on_coordinates:
            reading, forces = self._by_coordinates(positions.requires_grad_(True), box)
        else:
            values = self.descriptors(positions.requires_grad_(True), box)[0]
            reading, slopes = self._by_descriptors(constant(values))
            forces = -_gradient(torch.dot(values, slopes), positions, False)[0]
        return reading, forces * self.stride if self.stride > 1 else forces


class EagerBias:
    """`BiasModule` on the CPU, behind the same buffers as `CompiledBias`."""

    def __init__(self, terms: Terms, masses: Array) -> None:
        self._module = BiasModule(terms, masses)
        self.positions, self.box = np.zeros((len(masses), 3)), np.zeros((3, 3))
        self.forces = np.zeros_like(self.positions)

    def read(self) -> Reading:
        with torch.enable_grad():
            reading, forces = self._module(
                torch.from_numpy(self.positions), torch.from_numpy(self.box)
            )
        self.forces[:] = forces.numpy()
        return Reading(reading[0], reading[1], reading[2], reading[3], reading[4:])

    def compute(self) -> float:
        reading = self.read()
        return reading.v_k + reading.v_opes + reading.v_walls
