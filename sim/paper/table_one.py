"""Table I: the degenerate solutions of the unweighted house graph are the atoms' lowest states."""

import itertools

import networkx as nx
import numpy as np

import rydctl
from paper.study import KIND_LABELS, Section, Study

HOUSE_GRAPH = nx.Graph([(1, 2), (1, 4), (2, 3), (3, 4), (3, 5), (4, 5)])
PUBLISHED_SOLUTIONS = {
    "maxcut": {"10100", "01011", "01010", "10101"},
    "mis": {"10001", "10100", "01010", "01001"},
}


def reproduce_section(study: Study) -> Section:
    """Return a table of the lowest states of the final Hamiltonian, for each problem kind."""
    states = ["".join(bits) for bits in itertools.product("01", repeat=len(HOUSE_GRAPH))]
    bits = np.array([list(map(int, state)) for state in states])
    rows = []
    for kind, kind_label in KIND_LABELS.items():
        problem = rydctl.problem_from_graph(HOUSE_GRAPH, kind)
        solutions = rydctl.solve_exactly(problem).solutions
        sequence = rydctl.compile_problem(
            problem, duration_us=3.5, encoding="paper", optimizer="paper"
        )
        interaction_energies = ((bits @ sequence.interactions_mhz()) * bits).sum(axis=1) / 2
        energies = interaction_energies - bits @ sequence.atom_detunings_mhz()[-1]
        probabilities = rydctl.simulate(sequence).probabilities
        # Include the first non-optimal state, to show the gap above the solutions.
        rows += [
            {
                "problem": kind_label,
                "state": states[index].translate(str.maketrans("01", "ge")),
                "optimal": states[index] in solutions,
                "in the paper": states[index] in PUBLISHED_SOLUTIONS[kind],
                "energy (MHz)": round(energies[index] - energies.min(), 2),
                "population": round(probabilities[index], 4),
            }
            for index in np.argsort(energies, kind="stable")[: len(solutions) + 1]
        ]
    return Section("Table I: the lowest states of the final Hamiltonian", rows)
