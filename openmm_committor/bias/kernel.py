"""The whole bias as one Numba kernel, with forces derived by hand.

V_K depends on g = ∇z, so its force needs the Hessian of z times g. Four passes over the network
give it: forward for z, backward for g, forward along g, and backward again. The first layer W is
the largest, and is crossed only twice: the second pass turns into the third through W Wᵀ, and the
gradients of z and of |g|² go back to the descriptors as one sum.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..descriptors.base import Workspace
from ..descriptors.calls import address_of, borrowed, call
from ..descriptors.compiled import Layout, evaluate, pull_back
from ..jit import Handle, entry_point, kernel, kernel_with_arrays, make_handle
from ..model import STEEPNESS, Network
from .concurrent import TERMS
from .opes import CAPACITY, opes_term
from .products import aligned_zeros, pack, padded, product
from .terms import Reading, Terms

_ACTIVATION, _SLOPE, _TANGENT, _PULL, _BIAS = range(5)


class _Net(NamedTuple):
    sizes: Array
    weights: Array  # matrix 2n - 1 leads up to layer n, 2n leads down from it, and 0 is W Wᵀ
    places: Array
    rows: Array  # (5, layers + 1, widest), indexed by the constants above


def _net_of(network: Network | None) -> _Net:
    sizes, layers = (network.sizes, network.layers) if network else ([0], [])
    rows = aligned_zeros(5, len(sizes), padded(max(sizes)))
    matrices = [np.zeros((0, 0))]
    for number, (weight, bias) in enumerate(layers, 1):
        rows[_BIAS, number, : len(bias)] = bias
        matrices += [weight.T, weight]
    if network:
        rows[_SLOPE, -1, 0] = 1.0
        if sizes[1] <= sizes[0]:  # else it is singular, and would lose the digits of a small g
            matrices[0] = np.einsum("ik,jk->ij", matrices[2], matrices[2])
    return _Net(np.array(sizes), *pack(matrices), rows)


class _Plan(NamedTuple):
    layout: Layout
    work: Workspace
    net: _Net
    constants: Array
    table: Array
    periods: Array
    opes_columns: Array
    wall_columns: Array
    walls: Array
    series_columns: Array
    spans: Array
    slopes: Array  # ∂V/∂features, and ∂V/∂z last
    opes_slopes: Array
    reading: Array


class CompiledBias:
    """Fill in `positions` and `box`, call `compute()` for the energy, then read `forces`."""

    def __init__(self, terms: Terms) -> None:
        layout, work = terms.features.compile()
        opes, v_k = terms.opes, terms.kolmogorov
        opes_constants = (opes.prefactor, opes.log_epsilon) if opes else (0.0, 0.0)
        reading = np.zeros(4 + len(terms.opes_columns) + len(terms.series_columns))
        plan = _Plan(
            layout,
            work,
            _net_of(terms.network),
            np.array([v_k.strength, v_k.epsilon, v_k.delta, *opes_constants, terms.stride]),
            opes.table if opes else np.zeros((2, 3), order="F"),
            opes.periods if opes else np.zeros(0),
            np.array(terms.opes_columns, np.int64),
            np.array(terms.wall_columns, np.int64),
            terms.walls,
            np.array(terms.series_columns, np.int64),
            terms.spans,
            np.zeros(work.size + 1),
            np.zeros(len(terms.opes_columns)),
            reading,
        )
        self.code = address_of(_evaluate_plan, np.float64, (plan,)), plan  # for `call`
        handle = make_handle(self.code)
        atoms = len(terms.features.atoms)
        self.positions, self.box, self.forces = work.points[:atoms], work.box, work.gradient[:atoms]
        # A memoryview's method is lighter than NumPy's, where code is cold.
        self._numbers: Callable[[], list[Any]] = reading.data.tolist
        self.compute = partial(entry_point(_energy_and_forces, handle), handle)

    def read(self) -> Reading:
        self.compute()
        z, v_k, v_opes, v_walls, *variables = self._numbers()
        return Reading(z, v_k, v_opes, v_walls, variables)


@kernel
def _tanh(x: float) -> float:
    """tanh to 1e-14, from arithmetic alone so that a loop over it vectorises."""
    y = (20.0 if x > 20.0 else -20.0 if x < -20.0 else x) / 32.0
    e = 1.0
    for k in range(14, 0, -1):
        e = 1.0 + e * (y * (1.0 / k))
    for _ in range(6):
        e *= e
    return (e - 1.0) / (e + 1.0)


@kernel
def _z_and_slopes(net: _Net, values: Array) -> float:
    """Return z. Leaves ∂z/∂(each layer's input to tanh) in the slope rows."""
    sizes, weights, places, rows = net
    last = len(sizes) - 1
    for i in range(sizes[0]):
        rows[_ACTIVATION, 0, i] = values[i]
    for n in range(1, last):
        out, bias = rows[_ACTIVATION, n], rows[_BIAS, n]
        product(rows[_ACTIVATION, n - 1], weights, places, 2 * n - 1, out)
        for j in range(places[2 * n - 1, 2]):
            out[j] = _tanh(out[j] + bias[j])
    product(rows[_ACTIVATION, last - 1], weights, places, 2 * last - 1, rows[_ACTIVATION, last])
    for n in range(last - 1, 0, -1):
        slope, activation = rows[_SLOPE, n], rows[_ACTIVATION, n]
        product(rows[_SLOPE, n + 1], weights, places, 2 * n + 2, slope)
        for j in range(sizes[n]):
            slope[j] *= 1.0 - activation[j] ** 2
    return rows[_ACTIVATION, last, 0] + rows[_BIAS, last, 0]


@kernel
def _squared_gradient(net: _Net) -> float:
    """Return |g|². Leaves W g in the first layer's tangent row."""
    sizes, weights, places, rows = net
    left = right = rows[_SLOPE, 1]
    size = sizes[1]
    if places[0, 1]:
        right = rows[_TANGENT, 1]
        product(left, weights, places, 0, right)
    else:
        left = right = rows[_SLOPE, 0]
        size = sizes[0]
        product(rows[_SLOPE, 1], weights, places, 2, left)
        product(left, weights, places, 1, rows[_TANGENT, 1])
    total = 0.0
    for j in range(size):
        total += left[j] * right[j]
    return abs(total)


@kernel
def _hessian_times_gradient(net: _Net) -> None:
    """Leave in the first layer's pull row what W takes down to (∇∇z)·g."""
    sizes, weights, places, rows = net
    last = len(sizes) - 1
    for n in range(1, last):
        tangent, activation, pull = rows[_TANGENT, n], rows[_ACTIVATION, n], rows[_PULL, n]
        slope = rows[_SLOPE, n]
        if n > 1:
            product(rows[_TANGENT, n - 1], weights, places, 2 * n - 1, tangent)
        for j in range(sizes[n]):
            pull[j] = -2.0 * activation[j] * slope[j] * tangent[j]
            tangent[j] *= 1.0 - activation[j] ** 2
    for n in range(last - 2, 0, -1):
        above, activation, pull = rows[_TANGENT, n], rows[_ACTIVATION, n], rows[_PULL, n]
        product(rows[_PULL, n + 1], weights, places, 2 * n + 2, above)
        for j in range(sizes[n]):
            pull[j] += above[j] * (1.0 - activation[j] ** 2)


@kernel
def _add_slopes(net: _Net, by_z: float, by_g2: float, slopes: Array) -> None:
    """Add the gradient of `by_z`·z + `by_g2`·|g|² with respect to the descriptors."""
    sizes, weights, places, rows = net
    both, slope, pull, out = rows[_TANGENT, 1], rows[_SLOPE, 1], rows[_PULL, 1], rows[_PULL, 0]
    for j in range(sizes[1]):
        both[j] = by_z * slope[j] + 2.0 * by_g2 * pull[j]
    product(both, weights, places, 2, out)
    for i in range(sizes[0]):
        slopes[i] += out[i]


@kernel
def _kolmogorov(z: float, g2: float, constants: Array) -> tuple[float, float, float]:
    """V_K, and its derivatives with respect to z and |∇z|²."""
    strength, epsilon, delta = constants[0], constants[1], constants[2]
    t = STEEPNESS * abs(z)
    tail = math.exp(-t)
    large = 1.0 / (1.0 + tail)
    small = tail * large
    if delta > 0.0:
        log_product = math.log((small + delta) * (large + delta))
        slope = small * large * (small - large) / ((small + delta) * (large + delta))
    else:
        log_product, slope = -t - 2.0 * math.log1p(tail), small - large
    energy = -strength * (math.log(g2 + epsilon) + 2.0 * log_product)
    return energy, -2.0 * strength * math.copysign(STEEPNESS, z) * slope, -strength / (g2 + epsilon)


@kernel
def _series(spans: Array, table: Array, i: int, value: float) -> tuple[float, float]:
    """The energy of one series of a `Concurrent`, and its slope."""
    low, high, scale = spans[i, 0], spans[i, 1], spans[i, 2]
    angle = scale * (min(max(value, low), high) - low)
    first_cosine, first_sine = math.cos(angle), math.sin(angle)
    energy, slope, cosine, sine = 0.0, 0.0, 1.0, 0.0
    for n in range(TERMS):
        row = 1 + CAPACITY + 2 * (i * TERMS + n)
        a, b = table[row, 0], table[row + 1, 0]
        energy += a * cosine + b * sine
        slope += n * (b * cosine - a * sine)
        cosine, sine = (
            cosine * first_cosine - sine * first_sine,
            sine * first_cosine + cosine * first_sine,
        )
    return energy, scale * slope if low <= value <= high else 0.0


@kernel_with_arrays
def _energy_and_forces(handle: Handle) -> float:
    address, plan = borrowed(handle.contents)
    return call(address, np.float64, (plan,))


@kernel
def _evaluate_plan(plan: _Plan) -> float:
    values, slopes, constants = plan.work.values, plan.slopes, plan.constants
    entries = evaluate(plan.layout, plan.work)
    slopes[:] = 0.0
    inputs = plan.net.sizes[0]
    z = v_k = v_opes = v_walls = by_g2 = 0.0
    if inputs:
        z = _z_and_slopes(plan.net, values)
    if constants[0] != 0.0:
        v_k, slopes[-1], by_g2 = _kolmogorov(z, _squared_gradient(plan.net), constants)
        _hessian_times_gradient(plan.net)
    if len(plan.opes_columns):
        s = plan.reading[4 : 4 + len(plan.opes_columns)]
        for i, column in enumerate(plan.opes_columns):
            s[i] = z if column < 0 else values[column]
        v_opes = constants[3] * opes_term(
            plan.table, plan.periods, constants[4], s, plan.opes_slopes
        )
        for i, column in enumerate(plan.opes_columns):
            slopes[column] += constants[3] * plan.opes_slopes[i]
    for i, column in enumerate(plan.series_columns):
        plan.reading[4 + len(plan.opes_columns) + i] = values[column]
        energy, slope = _series(plan.spans, plan.table, i, values[column])
        v_opes += energy
        slopes[column] += slope
    for i, column in enumerate(plan.wall_columns):
        value = values[column]
        excess = max(value - plan.walls[i, 2], 0.0) + min(value - plan.walls[i, 1], 0.0)
        v_walls += plan.walls[i, 0] * excess * excess
        slopes[column] += 2.0 * plan.walls[i, 0] * excess
    if inputs:
        _add_slopes(plan.net, slopes[-1], by_g2, slopes)
    pull_back(plan.layout, plan.work, entries, slopes, -constants[5] * (1.0 + plan.table[0, 2]))
    plan.reading[0], plan.reading[1], plan.reading[2], plan.reading[3] = z, v_k, v_opes, v_walls
    return v_k + v_opes + v_walls
