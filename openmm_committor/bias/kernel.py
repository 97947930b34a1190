"""The whole bias as one Numba kernel, with forces derived by hand.

V_K depends on g = ∇z, so its force needs the Hessian of z times g. Four passes over the network
give it: forward for z, backward for g, forward along g, and backward again.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..descriptors.base import Workspace
from ..descriptors.compiled import Layout, evaluate, pull_back
from ..jit import Handle, entry_point, kernel, kernel_with_arrays, make_handle
from ..model import STEEPNESS
from .opes import opes_term
from .terms import Reading, Terms

_ACTIVATION, _SLOPE, _TANGENT, _PULL, _BIAS = range(5)


class _Net(NamedTuple):
    sizes: Array
    weights: Array  # each layer's matrix, then its transpose
    rows: Array  # (5, layers + 1, widest), indexed by the constants above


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
    slopes: Array  # ∂V/∂features, and ∂V/∂z last
    opes_slopes: Array
    reading: Array


class CompiledBias:
    """Fill in `positions` and `box`, call `evaluate(handle)` for the energy, then read `forces`."""

    def __init__(self, terms: Terms) -> None:
        layout, work = terms.features.compile()
        layers = terms.network.layers if terms.network else []
        sizes = np.array(terms.network.sizes if terms.network else [0])
        rows = np.zeros((5, len(sizes), sizes.max()))
        for number, (_, bias) in enumerate(layers, 1):
            rows[_BIAS, number, : len(bias)] = bias
        weights = np.concatenate([[], *(m.ravel() for w, _ in layers for m in (w, w.T))])
        opes, v_k = terms.opes, terms.kolmogorov
        opes_constants = (opes.prefactor, opes.log_epsilon) if opes else (0.0, 0.0)
        self._reading = np.zeros(4 + len(terms.opes_columns))
        self.handle = make_handle(
            _Plan(
                layout,
                work,
                _Net(sizes, weights, rows),
                np.array([v_k.strength, v_k.epsilon, v_k.delta, *opes_constants]),
                opes.table if opes else np.zeros((1, 3)),
                opes.periods if opes else np.zeros(0),
                np.array(terms.opes_columns, np.int64),
                np.array(terms.wall_columns, np.int64),
                terms.walls,
                np.zeros(len(work.values) + 1),
                np.zeros(len(terms.opes_columns)),
                self._reading,
            )
        )
        atoms = len(terms.features.atoms)
        self.positions, self.box, self.forces = work.points[:atoms], work.box, work.gradient[:atoms]
        self.evaluate = entry_point(_energy_and_forces, self.handle)

    def compute(self) -> float:
        return self.evaluate(self.handle)

    def read(self) -> Reading:
        self.evaluate(self.handle)
        z, v_k, v_opes, v_walls, *variables = self._reading.tolist()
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
def _product(matrix: Array, at: int, x: Array, rows: int, out: Array, columns: int) -> None:
    """out = x · M, for the matrix M of shape (rows, columns) that starts at `matrix[at]`."""
    # Unsigned indices spare Numba's test for negative ones, which would stop vectorisation.
    width, whole = np.uint64(columns), rows - rows % 4
    for j in range(width):
        out[j] = 0.0
    for i in range(0, whole, 4):
        a = np.uint64(at + i * columns)
        b, c, d = a + width, a + width + width, a + width + width + width
        xa, xb, xc, xd = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(width):
            out[j] += (
                xa * matrix[a + j] + xb * matrix[b + j] + xc * matrix[c + j] + xd * matrix[d + j]
            )
    for i in range(whole, rows):
        a, xa = np.uint64(at + i * columns), x[i]
        for j in range(width):
            out[j] += xa * matrix[a + j]


@kernel
def _z_and_gradient(net: _Net, values: Array) -> float:
    """Return z. Leaves ∂z/∂(each layer's input to tanh) in the slope rows, and g in the first."""
    sizes, weights, rows = net
    last, at = len(sizes) - 1, 0
    for i in range(sizes[0]):
        rows[_ACTIVATION, 0, i] = values[i]
    for n in range(1, last):
        below, size = sizes[n - 1], sizes[n]
        out, bias = rows[_ACTIVATION, n], rows[_BIAS, n]
        _product(weights, at + below * size, rows[_ACTIVATION, n - 1], below, out, size)
        for j in range(size):
            out[j] = _tanh(out[j] + bias[j])
        at += 2 * below * size
    z = rows[_BIAS, last, 0]
    output = weights[at:]
    for j in range(sizes[last - 1]):
        z += output[j] * rows[_ACTIVATION, last - 1, j]
        rows[_SLOPE, last - 1, j] = output[j]
    for n in range(last - 1, 0, -1):
        at -= 2 * sizes[n - 1] * sizes[n]
        slope, activation = rows[_SLOPE, n], rows[_ACTIVATION, n]
        for j in range(sizes[n]):
            slope[j] *= 1.0 - activation[j] ** 2
        _product(weights, at, slope, sizes[n], rows[_SLOPE, n - 1], sizes[n - 1])
    return z


@kernel
def _hessian_times_gradient(net: _Net) -> None:
    """Leave (∇∇z)·g in the first pull row."""
    sizes, weights, rows = net
    last, at = len(sizes) - 1, 0
    for n in range(1, last):
        below, size = sizes[n - 1], sizes[n]
        tangent, activation, pull = rows[_TANGENT, n], rows[_ACTIVATION, n], rows[_PULL, n]
        source, slope = rows[_TANGENT if n > 1 else _SLOPE, n - 1], rows[_SLOPE, n]
        _product(weights, at + below * size, source, below, tangent, size)
        for j in range(size):
            pull[j] = -2.0 * activation[j] * slope[j] * tangent[j]
            tangent[j] *= 1.0 - activation[j] ** 2
        at += 2 * below * size
    for n in range(last - 1, 0, -1):
        at -= 2 * sizes[n - 1] * sizes[n]
        out = rows[_TANGENT if n > 1 else _PULL, n - 1]
        _product(weights, at, rows[_PULL, n], sizes[n], out, sizes[n - 1])
        if n > 1:
            pull, activation = rows[_PULL, n - 1], rows[_ACTIVATION, n - 1]
            for j in range(sizes[n - 1]):
                pull[j] += out[j] * (1.0 - activation[j] ** 2)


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


@kernel_with_arrays
def _energy_and_forces(handle: Handle) -> float:
    return _evaluate_plan(handle.contents)


@kernel
def _evaluate_plan(plan: _Plan) -> float:
    values, slopes, constants, rows = plan.work.values, plan.slopes, plan.constants, plan.net.rows
    entries = evaluate(plan.layout, plan.work)
    slopes[:] = 0.0
    inputs = plan.net.sizes[0]
    z = v_k = v_opes = v_walls = by_g2 = 0.0
    if inputs:
        z = _z_and_gradient(plan.net, values)
    if constants[0] != 0.0:
        g2 = 0.0
        for i in range(inputs):
            g2 += rows[_SLOPE, 0, i] ** 2
        v_k, slopes[-1], by_g2 = _kolmogorov(z, g2, constants)
        _hessian_times_gradient(plan.net)
    if len(plan.opes_columns):
        s = plan.reading[4:]
        for i, column in enumerate(plan.opes_columns):
            s[i] = z if column < 0 else values[column]
        v_opes = constants[3] * opes_term(
            plan.table, plan.periods, constants[4], s, plan.opes_slopes
        )
        for i, column in enumerate(plan.opes_columns):
            slopes[column] += constants[3] * plan.opes_slopes[i]
    for i, column in enumerate(plan.wall_columns):
        value = values[column]
        excess = max(value - plan.walls[i, 2], 0.0) + min(value - plan.walls[i, 1], 0.0)
        v_walls += plan.walls[i, 0] * excess * excess
        slopes[column] += 2.0 * plan.walls[i, 0] * excess
    by_z = slopes[-1]
    for i in range(inputs):
        slopes[i] += by_z * rows[_SLOPE, 0, i] + 2.0 * by_g2 * rows[_PULL, 0, i]
    pull_back(plan.layout, plan.work, entries, slopes, -1.0)
    plan.reading[0], plan.reading[1], plan.reading[2], plan.reading[3] = z, v_k, v_opes, v_walls
    return v_k + v_opes + v_walls
