"""Classical simulated annealing, as a baseline for the quantum annealer."""

import time
from dataclasses import dataclass
from typing import Any, Literal

import networkx as nx
import numpy as np
import scipy

from rydctl.common.arguments import check_count
from rydctl.common.arrays import Bits, Floats
from rydctl.common.bits import format_bitstring
from rydctl.common.errors import InputError
from rydctl.problems.graphs import to_problem
from rydctl.problems.postprocessing import find_best_row
from rydctl.problems.problem import Problem, ProblemKind, QuadraticForm

# The `dual_annealing` settings in the paper's supplement. Temperatures are in energy units.
_PAPER_INITIAL_TEMPERATURE = 0.4
# The annealing restarts when it reaches this temperature.
_PAPER_FINAL_TEMPERATURE = 0.01
# Objective evaluations per run.
_PAPER_MAX_EVALUATIONS = 2000


@dataclass(frozen=True, eq=False)
class Annealing:
    """The result of `anneal`. One run corresponds to one shot.

    Attributes:
        bits: the best state visited in each run, with shape (runs, vertices).
        costs: the cost of each row, in the unit of the weights.
        best: the best row, as a bitstring.
        best_cost: the cost of `best`.
        seconds: the total CPU time of all runs.
    """

    bits: Bits
    costs: Floats
    best: str
    best_cost: float
    seconds: float


def anneal(
    problem: Problem | nx.Graph,
    kind: ProblemKind | None = None,
    *,
    method: Literal["bitflip", "paper"] = "bitflip",
    runs: int = 50,
    sweeps: int | None = None,
    seed: int | None = None,
) -> Annealing:
    """Run classical simulated annealing on the problem's target Hamiltonian.

    Args:
        problem: a `Problem`, a networkx graph or a dimod model.
        kind: "maxcut", "mis", "qubo" or "ising". It is required for a graph; the default is the
            kind of `problem`.
        method: "bitflip", the default, applies Metropolis bit flips at temperatures derived from
            the weights. "paper" is SciPy's `dual_annealing` as in the paper's supplement: from
            temperature 0.4 to 0.01, with at most 2000 evaluations. It searches the unit hypercube
            and rounds to bits.
        runs: the number of independent runs, by default 50.
        sweeps: the length of a run, by default 500 sweeps for "bitflip" and 50 cycles for "paper".
        seed: the random seed. By default the results differ between calls.

    Returns:
        An `Annealing`, with the best state of each run.

    Raises:
        InputError: if `method` is unknown, `runs` or `sweeps` is below 1, or a graph has no `kind`.

    Example:
        >>> import networkx as nx, rydctl
        >>> rydctl.anneal(nx.cycle_graph(5), "maxcut", runs=5, seed=1).best_cost
        4.0
    """
    problem = to_problem(problem, kind)
    if method not in _ANNEALING_METHODS:
        raise InputError(f"method is {method!r}. Choose 'bitflip' or 'paper'.")
    run_annealing, default_sweeps = _ANNEALING_METHODS[method]
    sweeps = default_sweeps if sweeps is None else sweeps
    check_count("runs", 0 if runs is None else runs)
    check_count("sweeps", sweeps)
    check_count("seed", seed, 0)
    start_time_s = time.thread_time()
    bits = run_annealing(problem.energy_form(), runs, sweeps, np.random.default_rng(seed))
    cpu_time_s = time.thread_time() - start_time_s
    costs = problem.cost(bits)
    best_index = find_best_row(problem, bits)
    return Annealing(
        bits, costs, format_bitstring(bits[best_index]), float(costs[best_index]), cpu_time_s
    )


def _run_dual_annealing(
    form: QuadraticForm, run_count: int, cycle_count: int, rng: np.random.Generator
) -> Bits:
    """Return the rounded result of each `dual_annealing` run, with shape (runs, vertices)."""
    qubo_matrix = np.triu(form.to_dense_matrix()) + np.diag(form.linear)

    def compute_energy(point: Floats) -> float:
        bits = point.round()
        return float(bits @ qubo_matrix @ bits)

    points = [
        scipy.optimize.dual_annealing(
            compute_energy,
            [(0.0, 1.0)] * len(qubo_matrix),
            maxiter=cycle_count,
            initial_temp=_PAPER_INITIAL_TEMPERATURE,
            restart_temp_ratio=_PAPER_FINAL_TEMPERATURE / _PAPER_INITIAL_TEMPERATURE,
            maxfun=_PAPER_MAX_EVALUATIONS,
            seed=rng,
        ).x
        for _ in range(run_count)
    ]
    return np.round(points).astype(np.uint8)


def _run_metropolis_annealing(
    form: QuadraticForm, run_count: int, sweep_count: int, rng: np.random.Generator
) -> Bits:
    """Return the lowest-energy state visited in each run, with shape (runs, vertices)."""
    vertex_count = len(form.linear)
    couplings = form.to_sparse_matrix()
    # Bits of the same colour do not interact, so they are updated in parallel in all runs.
    colors = nx.greedy_color(nx.from_scipy_sparse_array(couplings))
    groups = [
        [j for j in range(vertex_count) if colors[j] == color] for color in set(colors.values())
    ]
    blocks = [(np.array(group), couplings[group], form.linear[group, None]) for group in groups]

    state = rng.integers(2, size=(vertex_count, run_count)).astype(np.float64)
    energies = form.evaluate_bits(state.T)
    best_state, min_energies = state.copy(), energies.copy()
    for temperature in _compute_temperature_schedule(form, couplings, sweep_count):
        for group, coupling_rows, linear in blocks:
            flip_signs = 1 - 2 * state[group]
            energy_changes = flip_signs * (linear + coupling_rows @ state)
            is_accepted = energy_changes < temperature * rng.standard_exponential(
                energy_changes.shape
            )
            state[group] += flip_signs * is_accepted
            energies += (energy_changes * is_accepted).sum(axis=0)
            is_improved = energies < min_energies
            best_state[:, is_improved], min_energies[is_improved] = (
                state[:, is_improved],
                energies[is_improved],
            )
    return best_state.T.astype(np.uint8)


def _compute_temperature_schedule(form: QuadraticForm, couplings: Any, sweep_count: int) -> Floats:
    """Return `sweep_count` geometrically decreasing temperatures, or [1] if `form` is constant.

    The first accepts the largest possible energy increase with probability 1/2. The last is 1/30 of
    the 5% quantile of the non-zero coefficient magnitudes, so even small increases are rejected.
    `couplings` is the sparse matrix of `form`.
    """
    positive_sums, negative_sums = (
        couplings.maximum(0).sum(axis=1),
        couplings.minimum(0).sum(axis=1),
    )
    max_energy_change = np.maximum(
        np.abs(form.linear + positive_sums), np.abs(form.linear + negative_sums)
    ).max()
    magnitudes = np.abs(np.concatenate([form.linear, form.couplings]))
    if not max_energy_change:
        return np.ones(1)
    small_magnitude = np.quantile(magnitudes[magnitudes > 0], 0.05)
    return np.geomspace(small_magnitude / 30, max_energy_change / np.log(2), sweep_count)[::-1]


# The annealing function and the default `sweeps` of each method.
_ANNEALING_METHODS = {
    "bitflip": (_run_metropolis_annealing, 500),
    "paper": (_run_dual_annealing, 50),
}
