"""A sparse nonlinear program made of small blocks that repeat, and its solution by IPOPT.

Each kind of block is differentiated once. The program's Jacobian and Hessian are sums of the blocks', so a new
mesh costs only index arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hmpmas.model.buffers import evaluate
from hmpmas.result.types import Array

Indices = NDArray[np.intp]

_METIS, _MINIMUM_DEGREE = 5, 6


class Kernel:
    """A cost and constraint rows, of a few variables `z`, constants `data` and the parameters `p`."""

    def __init__(self, z: ca.SX, data: ca.SX, p: ca.SX, cost: ca.SX, rows: ca.SX) -> None:
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows.numel())
        lagrangian = weight * cost + ca.dot(multipliers, rows)
        jacobian, (hessian, gradient) = ca.jacobian(rows, z), ca.hessian(lagrangian, z)
        primal, dual = [z, data, p], [z, data, p, weight, multipliers]

        def function(inputs: list[ca.SX], *outputs: ca.SX) -> ca.Function:
            return ca.Function("block", inputs, [ca.densify(output) for output in outputs])

        self.values = function(primal, cost, rows)
        self.cost_gradient = function(primal, ca.gradient(cost, z))
        self.jacobian = function(primal, ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros()))
        self.hessian = function(dual, ca.vertcat(ca.SX(0, 1), *hessian.nonzeros()))
        self.slopes = function(dual, gradient, ca.gradient(lagrangian, p))
        self.jacobian_entries = np.array(jacobian.sparsity().get_triplet(), dtype=np.intp)
        self.hessian_entries = np.array(hessian.sparsity().get_triplet(), dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Block:
    """A kernel on each row of the arrays. What several put in the same constraint row is added up."""

    kernel: Kernel
    variables: Indices
    rows: Indices
    data: Array


@dataclass(frozen=True, eq=False)
class Solution:
    status: str
    solved: bool
    feasible: bool
    iterations: int
    values: Array
    # The Lagrangian is cost + multipliers . rows.
    multipliers: Array
    parameters: Array
    cost_weight: float

    def outputs(self, block: Block) -> list[Array]:
        """The block's costs and rows."""
        return evaluate(block.kernel.values, *self._inputs(block))

    def slopes(self, block: Block) -> list[Array]:
        """The block's share of the Lagrangian's gradient, by its variables and by the parameters."""
        weights = np.full((len(block.variables), 1), self.cost_weight)
        return evaluate(block.kernel.slopes, *self._inputs(block), weights, self.multipliers[block.rows])

    def _inputs(self, block: Block) -> list[Array]:
        return [self.values[block.variables], block.data, np.tile(self.parameters, (len(block.data), 1))]


class _Table:
    """Variables or rows: each has bounds, a size and a starting value."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[Array] = []

    def add(self, lower: ArrayLike, upper: ArrayLike, size: ArrayLike, start: ArrayLike = 0.0) -> Indices:
        columns = np.array(np.broadcast_arrays(lower, upper, size, start), dtype=float)
        indices = self.count + np.arange(columns[0].size).reshape(columns.shape[1:])
        self.count += indices.size
        self._parts.append(columns.reshape(4, -1))
        return indices

    def columns(self) -> Array:
        return np.hstack(self._parts)


class Program:
    def __init__(self, parameters: Array, cost_weight: float = 1.0) -> None:
        self.parameters, self.cost_weight = parameters, cost_weight
        self.variables, self.rows = _Table(), _Table()
        self.blocks: list[Block] = []
        self._linear: list[Array] = [np.zeros((3, 0))]
        self._charged: list[tuple[int, float]] = []

    def add(self, kernel: Kernel, variables: Indices, rows: Indices, data: Array | None = None) -> Block:
        variables, rows = np.atleast_2d(variables), np.atleast_2d(rows)
        self.blocks.append(
            Block(kernel, variables, rows, np.zeros((len(variables), 0)) if data is None else data)
        )
        return self.blocks[-1]

    def add_linear(self, rows: ArrayLike, variables: ArrayLike, coefficients: ArrayLike) -> None:
        self._linear.append(np.array(np.broadcast_arrays(rows, variables, coefficients)).reshape(3, -1))

    def charge(self, variable: int, price: float) -> None:
        """A linear cost, which `cost_weight` does not multiply."""
        self._charged.append((variable, price))

    def solve(self, cost_size: float, options: dict[str, Any]) -> Solution:
        self._add_spare_variables()
        lower, upper, size, start = self.variables.columns()
        row_lower, row_upper, row_size, _ = self.rows.columns()
        nlp, derivatives = self._functions(size, row_size, cost_size)
        quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
        ipopt = {"print_level": 0, "sb": "yes", "option_file_name": ""} | options
        # Minimum degree is quick to set up, but on a large program its factors cost ten times those of METIS.
        ipopt["mumps_pivot_order"] = _MINIMUM_DEGREE if len(start) < 2000 else _METIS
        solver = ca.nlpsol("direct", "ipopt", nlp, quiet | derivatives | {"ipopt": ipopt})
        found = solver(
            x0=start / size,
            lbx=lower / size,
            ubx=upper / size,
            lbg=row_lower / row_size,
            ubg=row_upper / row_size,
        )
        stats = solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":
            # CasADi swallows Ctrl-C inside IPOPT, and nothing else there raises.
            raise KeyboardInterrupt
        values = np.clip(found["x"].full().ravel() * size, lower, upper)
        multipliers = np.nan_to_num(found["lam_g"].full().ravel() * cost_size / row_size)
        rows = found["g"].full().ravel()
        excess = np.maximum(row_lower / row_size - rows, rows - row_upper / row_size).max()
        feasible = bool(excess < 1e-8 * max(np.abs(values / size).max(), 1))
        at_rounding = stats["return_status"] == "Search_Direction_Becomes_Too_Small" and feasible
        return Solution(
            stats["return_status"],
            stats["success"] or at_rounding,
            feasible,
            stats.get("iter_count", 0),
            values if np.isfinite(values).all() else start,
            multipliers,
            self.parameters,
            self.cost_weight,
        )

    def _add_spare_variables(self) -> None:
        """IPOPT ignores the cost, or refuses to start, unless free variables outnumber the equations."""
        lower, upper = self.variables.columns()[:2]
        row_lower, row_upper = self.rows.columns()[:2]
        lacking = (row_lower == row_upper).sum() + 1 - (lower < upper).sum()
        self.variables.add(-1, 1, np.ones(max(lacking, 0)))

    def _functions(self, size: Array, row_size: Array, cost_size: float) -> tuple[dict, dict]:
        """The program and its derivatives, with variables, rows and cost divided by their sizes."""
        n, m, blocks = self.variables.count, self.rows.count, self.blocks
        scaled, none = ca.MX.sym("scaled", n), ca.MX.sym("none", 0)
        weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", m)
        z, share = scaled * size, self.cost_weight / cost_size
        primal = [[_gather(z, block.variables), block.data.T, self.parameters] for block in blocks]
        dual = [
            [*inputs, weight * share, _gather(multipliers / row_size, block.rows)]
            for block, inputs in zip(blocks, primal, strict=True)
        ]

        def mapped(name: str, arguments: list[list[Any]]) -> list[ca.MX]:
            results = [
                getattr(block.kernel, name).map(len(block.data)).call(inputs)
                for block, inputs in zip(blocks, arguments, strict=True)
            ]
            return [ca.vertcat(*map(ca.vec, parts)) for parts in zip(*results, strict=True)]

        linear_rows, linear_columns, coefficients = np.hstack(self._linear)
        i, j = linear_rows.astype(np.intp), linear_columns.astype(np.intp)
        charges = np.zeros(n)
        for variable, price in self._charged:
            charges[variable] += price * size[variable] / cost_size

        costs, rows = mapped("values", primal)
        cost = share * ca.sum1(costs) + ca.dot(ca.DM(charges), scaled)
        targets = _joined([*(block.rows for block in blocks), i])
        g = _scatter(ca.vertcat(rows, coefficients * _gather(z, j)), targets, 1 / row_size[targets], m)
        targets = _joined([block.variables for block in blocks])
        gradient = _scatter(mapped("cost_gradient", primal)[0], targets, share * size[targets], n) + charges

        i = _joined([*(block.rows[:, block.kernel.jacobian_entries[0]] for block in blocks), i])
        j = _joined([*(block.variables[:, block.kernel.jacobian_entries[1]] for block in blocks), j])
        entries = ca.vertcat(mapped("jacobian", primal)[0], coefficients)
        jacobian = _matrix(entries, i, j, size[j] / row_size[i], (m, n))

        i, j = (_joined([b.variables[:, b.kernel.hessian_entries[side]] for b in blocks]) for side in (0, 1))
        hessian = _matrix(mapped("hessian", dual)[0], i, j, np.where(i <= j, size[i] * size[j], 0), (n, n))
        return {"x": scaled, "f": cost, "g": g}, {
            "grad_f": ca.Function("grad_f", [scaled, none], [cost, gradient]),
            "jac_g": ca.Function("jac_g", [scaled, none], [g, jacobian]),
            "hess_lag": ca.Function("hess_lag", [scaled, none, weight, multipliers], [hessian]),
        }


def _joined(arrays: Sequence[Indices]) -> Indices:
    return np.concatenate([array.ravel() for array in arrays])


def _gather(vector: ca.MX, indices: Indices) -> ca.MX:
    """A column for each row of `indices`."""
    count, width = np.atleast_2d(indices).shape
    return ca.reshape(vector[indices.ravel().tolist()], width, count) if indices.size else ca.MX(width, count)


def _scatter(values: ca.MX, targets: Indices, factors: Array, length: int, sources: Any = None) -> ca.MX:
    """A vector whose entry `targets[k]` gains `factors[k] * values[sources[k]]`."""
    sources = np.arange(len(targets)) if sources is None else sources
    matrix = sparse.csc_matrix((factors, (targets, sources)), shape=(length, values.numel()))
    # CasADi converts lists far faster than arrays.
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, matrix.data.tolist()), values))


def _matrix(values: ca.MX, i: Indices, j: Indices, factors: Array, shape: tuple[int, int]) -> ca.MX:
    """A sparse matrix whose entry `(i[k], j[k])` gains `factors[k] * values[k]`."""
    kept = np.flatnonzero(factors)
    if not len(kept):
        return ca.MX(*shape)
    places, targets = np.unique(j[kept] * shape[0] + i[kept], return_inverse=True)
    starts = np.searchsorted(places, shape[0] * np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    return ca.MX(pattern, _scatter(values, targets, factors[kept], len(places), kept))
