"""On-the-fly probability enhanced sampling, as PLUMED's OPES_METAD does it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..descriptors.bits import BLOCK, take_lowest
from ..errors import CommittorError
from ..jit import kernel, kernel_with_arrays
from ..settings.units import Energy, in_md_units

CAPACITY = 50_000
SIGMA_FLOOR = 1e-6
_WARM_UP_PACES = 10
_MOST_SEEDS, _SEED_SPACING = 600, 1.6
_SPARSE = 8  # a kernel that is summed singly costs as much as so many that are passed over
_DEPOSITS, _LOG_SUM, _LOG_SQUARES, _OVERLAP = range(4)  # the totals
_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


class Opes:
    """A bias that flattens the distribution of some variables, up to `barrier`.

    It estimates their unbiased density P from weighted Gaussian kernels, one every `pace` steps,
    and applies V = (1 - 1/γ) kT ln(P/Z + ε) with γ = barrier/kT, unless `bias_factor` gives γ.
    A new kernel that lies within one width of an old one merges with it. Widths adapt to the data
    unless `sigma` is given, and narrow as kernels are added, down to `narrowest` times the first.

    `periods` has one entry for each variable: its period, or 0. `stride` is the number of steps
    between calls of `update`, and must divide `pace`. Energies are in kJ/mol, or Quantities.

    >>> opes = Opes(barrier=10.0, kt=1.0, pace=1, sigma=[0.2])
    >>> opes.energy([0.0])
    -10.0
    >>> for step in range(3):
    ...     _ = opes.update(step, [0.0])
    >>> opes.energy([0.0]) > opes.energy([0.5])
    True
    """

    def __init__(
        self,
        barrier: Energy,
        kt: Energy,
        pace: int = 500,
        sigma: Sequence[float] | None = None,
        periods: Sequence[float] | None = None,
        stride: int | None = None,
        bias_factor: float | None = None,
        narrowest: float = 0.0,
    ) -> None:
        self.barrier, self.kt = in_md_units(barrier), in_md_units(kt)
        if self.barrier <= self.kt:
            raise CommittorError(f"the OPES barrier must exceed kT = {self.kt:.4g}")
        if periods is None:
            periods = [0.0] * (1 if sigma is None else len(sigma))
        self.periods = np.array(periods, float)
        self._periods = self.periods.tolist()
        self.dimension = d = len(self.periods)
        self.sigma = None if sigma is None else np.array(sigma, float)
        if self.sigma is not None and (self.sigma.shape != (d,) or self.sigma.min() <= 0):
            raise CommittorError(f"OPES needs one positive width for each of its {d} variables")
        self.pace, self._narrowest = pace, float(narrowest)
        self.stride = stride or (pace if self.sigma is not None else _statistics_stride(pace))
        if pace < 1 or pace % self.stride:
            raise CommittorError("the OPES pace must be a positive multiple of its stride")
        self.gamma = bias_factor or self.barrier / self.kt
        if self.gamma <= 1:
            raise CommittorError("the bias factor of OPES must exceed 1")
        self.prefactor = self.kt * (1 - 1 / self.gamma)
        self.log_epsilon = -self.barrier / self.prefactor

        # What the forces read. Row 0 starts with the number of kernels, 1/Z, and the share by which
        # tempering strengthens the forces. Each further row is a kernel: its centre, its inverse
        # widths, and its height over the sum of weights.
        # Keeping heights relative, and that sum as a logarithm, lets any barrier fit in a double.
        # It is stored by columns, so that a loop over the kernels reads whole vectors.
        self.table = np.zeros((1 + CAPACITY, 2 * d + 1), order="F")
        self.table[0, 1] = 1.0
        self._totals = np.array([1, -self.barrier / self.kt, -2 * self.barrier / self.kt, 0])
        # The running statistics behind adaptive widths belong to one walker, and are not shared.
        self._samples = 0
        self._mean = [0.0] * d
        self._spread = [0.0] * d
        self._first_sigma = self.sigma
        self._slopes = np.empty(d)

    @property
    def kernels(self) -> int:
        return int(self.table[0, 0])

    @property
    def zed(self) -> float:
        return 1 / self.table[0, 1]

    @property
    def neff(self) -> float:
        return _effective_number(self._totals)

    @property
    def rct(self) -> float:
        """kT ln⟨w⟩. It levels off as the bias converges."""
        return self.kt * float(self._totals[_LOG_SUM] - math.log(self._totals[_DEPOSITS]))

    def energy(self, values: ArrayLike) -> float:
        return self._energy(np.array(values, float, ndmin=1))

    def _energy(self, s: Array) -> float:
        log_density = opes_term(self.table, self.periods, self.log_epsilon, s, self._slopes)
        return self.prefactor * log_density

    def update(
        self, step: int, values: Sequence[float], energy: float | None = None
    ) -> Array | None:
        """Take in the variables at `step`. Returns the deposit, if this step makes one.

        `energy` is that of the bias there, if it is known already.
        """
        if step == 0:
            return None
        d = self.dimension
        if self.sigma is None:
            window = _WARM_UP_PACES * self.pace // self.stride
            self._samples += 1
            for i, value in enumerate(values[:d]):
                change = self._wrap(value - self._mean[i], i)
                self._mean[i] += change / min(self._samples, window)
                self._spread[i] += change * self._wrap(value - self._mean[i], i)
            if self._samples < window:
                return None
        if step % self.pace:
            return None
        sigma = self._width()
        assert self._first_sigma is not None
        widths = sigma.tolist() + self._first_sigma.tolist()
        deposit = np.array([*values[:d], *widths, 0.0, *values[d:]])
        deposit[3 * d] = (self._energy(deposit) if energy is None else energy) / self.kt
        self.add(deposit)
        return deposit

    def _wrap(self, difference: float, i: int) -> float:
        period = self._periods[i]
        return math.remainder(difference, period) if period else difference

    def _width(self) -> Array:
        if self.sigma is not None:
            return self.sigma
        if self._first_sigma is None:  # so far the samples were unbiased, hence γ times narrower
            self._spread = [spread * self.gamma for spread in self._spread]
        count = self._samples * self.gamma
        sigma = np.array([max(math.sqrt(max(s / count, 0.0)), SIGMA_FLOOR) for s in self._spread])
        if self._first_sigma is None:
            self._first_sigma = sigma
        return sigma

    def add(self, deposit: Array) -> None:
        """Add a kernel from `update`, of this walker or of another that shares the bias."""
        if not _deposit(
            self.table, self.periods, self.log_epsilon, self._narrowest, self._totals, deposit
        ):
            raise CommittorError(f"OPES has reached {CAPACITY} kernels: give it a larger sigma")

    def seed(self, values: Array, weights: Array, deposits: int) -> None:
        """Start from known frames, (frames, variables), as if they had made so many `deposits`.

        `weights` are those of the frames without this bias. It needs a given `sigma`.
        """
        if self.sigma is None or self.kernels:
            raise CommittorError("only an empty OPES with a given sigma can be seeded")
        sigma = self.sigma * _narrowing(deposits / 2, self.dimension, self._narrowest)
        while True:  # every step pays for every kernel
            centres, heights = _gather(values, weights, sigma, self.periods)
            kept = np.argsort(-heights, kind="stable")
            kept = kept[heights[kept] > heights.max() * math.exp(self.log_epsilon - 5)]
            if len(kept) <= _MOST_SEEDS:
                break
            sigma = 1.1 * sigma
        heights = heights / heights.sum() * (self.sigma / sigma).prod()
        rows = np.column_stack([centres, np.broadcast_to(1 / sigma, centres.shape), heights])[kept]
        overlap = 0.0
        for row in rows:
            overlap = _insert(self.table, self.periods, self.log_epsilon, row, 1.0, overlap)
        logs = np.array([self.energy(centre) for centre in centres[kept]]) / self.kt
        sums = math.log(deposits / len(logs)) + np.logaddexp.reduce([logs, 2 * logs], axis=1)
        self._totals[:] = deposits, *sums, overlap

    def state(self) -> dict[str, Array]:
        """Everything that changes as the run goes, as arrays."""
        return {
            "table": self.table[: 1 + self.kernels].copy(),
            "totals": self._totals.copy(),
            "statistics": np.array([self._samples, *self._mean, *self._spread]),
            "first_sigma": np.array([] if self._first_sigma is None else self._first_sigma),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.table[: len(state["table"])] = state["table"]
        self._totals[:] = state["totals"]
        samples, *moments = state["statistics"].tolist()
        self._samples = int(samples)
        self._mean, self._spread = moments[: self.dimension], moments[self.dimension :]
        self._first_sigma = state["first_sigma"] if len(state["first_sigma"]) else None


def _gather(values: Array, weights: Array, sigma: Array, periods: Array) -> tuple[Array, Array]:
    """The centres of mass and the weights of the cells of a grid that kernels of `sigma` cover."""
    values = np.where(periods > 0, values % np.where(periods > 0, periods, 1.0), values)
    corners = np.floor(values / (_SEED_SPACING * sigma)).astype(np.int64)
    corners -= corners.min(axis=0)
    keys = np.ravel_multi_index(tuple(corners.T), corners.max(axis=0) + 1)
    cells, weights = np.unique(keys, return_inverse=True)[1], weights / weights.max() + 1e-300
    heights = np.bincount(cells, weights)
    return np.column_stack([np.bincount(cells, weights * x) / heights for x in values.T]), heights


def _statistics_stride(pace: int) -> int:
    """The largest divisor of `pace` that gives at least five samples to a deposit."""
    return next(s for s in range(max(1, pace // 5), 0, -1) if pace % s == 0)


@kernel
def _effective_number(totals: Array) -> float:
    return (1 + math.exp(totals[_LOG_SUM])) ** 2 / (1 + math.exp(totals[_LOG_SQUARES]))


@kernel
def _narrowing(neff: float, d: int, narrowest: float) -> float:
    """Silverman's rule."""
    return max((neff * (d + 2) / 4) ** (-1 / (d + 4)), narrowest)


@kernel
def _offset(value: float, centre: float, period: float) -> float:
    d = value - centre
    return d - period * np.rint(d * (1.0 / period if period > 0.0 else 0.0))


@kernel
def _nearest(table: Array, periods: Array, s: Array) -> int:
    """The row of the kernel that `s` is fewest of its widths from, if that is under one, else 0."""
    d, nearest, least = len(periods), 0, 1.0
    for k in range(1, 1 + int(table[0, 0])):
        u = 0.0
        for i in range(d):
            u += (_offset(s[i], table[k, i], periods[i]) * table[k, d + i]) ** 2
            if u >= least:
                break
        if u < least:
            nearest, least = k, u
    return nearest


@kernel
def decay(x: float) -> float:
    """exp(-x) for x ≥ 0, from arithmetic alone so that a loop over it vectorises."""
    x = x if x < 700.0 else 700.0
    halvings = np.rint(x * (1.0 / math.log(2.0)))
    rest = halvings * math.log(2.0) - x
    square, even, odd = rest * rest, _SERIES[0], 0.0  # two short sums, which run side by side
    for k in range(1, len(_SERIES), 2):
        odd, even = _SERIES[k] + odd * square, _SERIES[k + 1] + even * square
    # Before AVX-512, only the conversion to 32 bits has a vector form.
    return (even + rest * odd) * np.int64((1023 - np.int32(halvings)) << 52).view(np.float64)


@kernel
def _near(table: Array, periods: Array, limit: float, s: Array, d: int, start: int) -> int:
    """A bit for each of `BLOCK` kernels that reaches `s`."""
    bits = 0
    for bit in range(BLOCK):
        k, u = np.uint64(start + bit + 1), 0.0
        for i in range(d):
            u += (_offset(s[i], table[k, i], periods[i]) * table[k, d + i]) ** 2
        bits |= int(u < 2.0 * limit) << bit
    return bits


@kernel
def _one_kernel(
    table: Array, periods: Array, limit: float, s: Array, d: int, first: int, row: int
) -> tuple[float, float, float, float, float, float]:
    """Its height if it reaches `s`, its value there, and its slopes along four variables."""
    k = np.uint64(row + 1)  # a signed index is checked for counting from the end
    u = a = b = c = e = 0.0
    for i in range(d):
        inverse = table[k, d + i]
        x = _offset(s[i], table[k, i], periods[i]) * inverse
        u += 0.5 * x * x
        a = x * inverse if i == first else a
        b = x * inverse if i == first + 1 else b
        c = x * inverse if i == first + 2 else c
        e = x * inverse if i == first + 3 else e
    height = table[k, 2 * d] * (u < limit)
    peak = height * decay(u)
    return height, peak, peak * a, peak * b, peak * c, peak * e


@kernel
def _density(
    table: Array, periods: Array, log_epsilon: float, s: Array, d: int, first: int, slopes: Array
) -> float:
    """The sum of the kernels. Writes its slopes along four variables, from `first` on."""
    epsilon, count, done = math.exp(log_epsilon), int(table[0, 0]), 0
    density = a = b = c = e = 0.0
    # In many variables few kernels reach `s`, and it pays to find them first, until they are many.
    met = 0
    while d > 2 and done + BLOCK <= count and met * _SPARSE <= done + 4 * BLOCK:
        bits = _near(table, periods, -log_epsilon, s, d, done)
        while bits:
            bit, bits = take_lowest(bits)
            row, met = done + bit, met + 1
            height, peak, da, db, dc, de = _one_kernel(
                table, periods, -log_epsilon, s, d, first, row
            )
            density, a, b, c, e = density + peak - height * epsilon, a - da, b - db, c - dc, e - de
        done += BLOCK
    for row in range(done, count):
        height, peak, da, db, dc, de = _one_kernel(table, periods, -log_epsilon, s, d, first, row)
        density, a, b, c, e = density + peak - height * epsilon, a - da, b - db, c - dc, e - de
    for i in range(min(4, d - first)):
        slopes[first + i] = (a, b, c, e)[i]
    return density


@kernel
def opes_term(table: Array, periods: Array, log_epsilon: float, s: Array, slopes: Array) -> float:
    """ln(P/Z + ε) at `s`. Its gradient goes to `slopes`."""
    d, epsilon, density = len(periods), math.exp(log_epsilon), 0.0
    # The loop over the kernels vectorises only where the number of variables is a constant.
    if d == 1:
        density = _density(table, periods, log_epsilon, s, 1, 0, slopes)
    elif d == 2:
        density = _density(table, periods, log_epsilon, s, 2, 0, slopes)
    elif d == 3:
        density = _density(table, periods, log_epsilon, s, 3, 0, slopes)
    elif d == 4:
        density = _density(table, periods, log_epsilon, s, 4, 0, slopes)
    else:
        for first in range(0, d, 4):
            density = _density(table, periods, log_epsilon, s, d, first, slopes)
    density *= table[0, 1]
    if density <= 1e-290:
        slopes[:] = 0.0
        return log_epsilon
    for i in range(d):
        slopes[i] *= table[0, 1] / (density + epsilon)
    return math.log(density + epsilon)


@kernel
def _mutual(table: Array, k: int, periods: Array, epsilon: float, d: int) -> float:
    """Σ_j G_j(c_k) + G_k(c_j)."""
    total = 0.0
    for row in range(int(table[0, 0])):
        j, theirs, own = np.uint64(row + 1), 0.0, 0.0
        for i in range(d):
            gap = _offset(table[k, i], table[j, i], periods[i])
            theirs += 0.5 * (gap * table[j, d + i]) ** 2
            own += 0.5 * (gap * table[k, d + i]) ** 2
        at_theirs, at_own = decay(theirs) - epsilon, decay(own) - epsilon
        total += table[j, 2 * d] * at_theirs * (at_theirs > 0.0)
        total += table[k, 2 * d] * at_own * (at_own > 0.0)
    return total


@kernel
def _overlap_of(table: Array, k: int, periods: Array, log_epsilon: float) -> float:
    """The terms of Σ_ij G_i(c_j) that involve kernel `k`."""
    d, epsilon = len(periods), math.exp(log_epsilon)
    if d == 1:
        total = _mutual(table, k, periods, epsilon, 1)
    elif d == 2:
        total = _mutual(table, k, periods, epsilon, 2)
    elif d == 3:
        total = _mutual(table, k, periods, epsilon, 3)
    elif d == 4:
        total = _mutual(table, k, periods, epsilon, 4)
    else:
        total = _mutual(table, k, periods, epsilon, d)
    return total - table[k, 2 * d] * (1.0 - epsilon)


@kernel
def _insert(
    table: Array, periods: Array, log_epsilon: float, new: Array, shrink: float, overlap: float
) -> float:
    """Shrink the old heights, then merge `new` in. Returns the updated Σ_ij G_i(c_j)."""
    d, count = len(periods), int(table[0, 0])
    for k in range(1, 1 + count):
        table[k, -1] *= shrink
    overlap *= shrink
    while True:
        nearest = _nearest(table, periods, new)
        if nearest == 0:
            break
        overlap -= _overlap_of(table, nearest, periods, log_epsilon)
        old = table[nearest]
        share = new[-1] / (new[-1] + old[-1])
        for i in range(d):
            gap = _offset(new[i], old[i], periods[i])
            within = share / new[d + i] ** 2 + (1.0 - share) / old[d + i] ** 2
            new[i] = old[i] + share * gap
            new[d + i] = 1.0 / math.sqrt(within + share * (1.0 - share) * gap * gap)
        new[-1] += old[-1]
        for i in range(2 * d + 1):
            old[i] = table[count, i]
        count -= 1
        table[0, 0] = count
    for i in range(2 * d + 1):
        table[count + 1, i] = new[i]
    table[0, 0] = count + 1
    overlap = max(overlap, 0.0) + _overlap_of(table, count + 1, periods, log_epsilon)
    table[0, 1] = (count + 1) / overlap
    return overlap


@kernel_with_arrays
def _deposit(
    table: Array, periods: Array, log_epsilon: float, narrowest: float, totals: Array, new: Array
) -> bool:
    """Returns whether there was room. `new` has a centre, its widths, the first widths and ln w."""
    if table[0, 0] == CAPACITY:
        return False
    d, log_weight, previous = len(periods), new[3 * len(periods)], totals[_LOG_SUM]
    totals[_DEPOSITS] += 1
    totals[_LOG_SUM] = np.logaddexp(previous, log_weight)
    totals[_LOG_SQUARES] = np.logaddexp(totals[_LOG_SQUARES], 2 * log_weight)
    narrowing = _narrowing(_effective_number(totals), d, narrowest)
    row, height = new[: 2 * d + 1].copy(), math.exp(log_weight - totals[_LOG_SUM])
    for i in range(d, 2 * d):
        row[i] = 1 / (narrowing * row[i])
        height *= new[d + i] * row[i]
    row[-1], shrink = max(height, 1e-300), math.exp(previous - totals[_LOG_SUM])
    totals[_OVERLAP] = _insert(table, periods, log_epsilon, row, shrink, totals[_OVERLAP])
    return True
