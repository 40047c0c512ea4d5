import numpy as np
import pytest

import rydctl
from rydctl.common.bits import convert_indices_to_bits
from rydctl.sequences.realization import realize_sequence


@pytest.fixture(scope="module")
def flipped_sequence():
    problem = rydctl.problem_from_matrix([[1, -3, 0], [0, 1, 2], [0, 0, -1.5]], "qubo")
    return rydctl.compile_problem(problem, duration_us=2, optimizer="none")


def test_decode_flips_bit_rows_bitstrings_and_probabilities(flipped_sequence):
    assert flipped_sequence.flip_mask().tolist() == [1, 0, 0]
    assert flipped_sequence.decode([[0, 1, 0], [1, 1, 1]]).tolist() == [[1, 1, 0], [0, 1, 1]]
    assert flipped_sequence.decode(["010", "111"]).tolist() == [[1, 1, 0], [0, 1, 1]]
    assert flipped_sequence.decode([[0.25, 0.25, 1.0]]).tolist() == [[0.75, 0.25, 1.0]]
    with pytest.raises(rydctl.InputError, match=r"shape \(1, 2\).*3 bits"):
        flipped_sequence.decode([[0, 1]])


def test_ancilla_atom_preserves_costs_and_optimum_and_is_listed_in_report(
    flipped_sequence, tmp_path
):
    problem, encoding, protocol = flipped_sequence.require_origin()
    ancilla_encoding = encoding.replace(
        ancillas=["helper"],
        positions_um=[*encoding.positions_um, (150, 150)],
        final_detunings_mhz=[*encoding.final_detunings_mhz, encoding.final_detunings_mhz[0]],
        start_detunings_mhz=[*encoding.start_detunings_mhz, encoding.start_detunings_mhz[0]],
    )
    ancilla_sequence = realize_sequence(
        problem, ancilla_encoding, protocol, flipped_sequence.device
    )
    cost_table = ancilla_sequence.in_atom_order(problem.cost_table())
    assert np.allclose(
        cost_table, problem.cost(ancilla_sequence.decode(convert_indices_to_bits(range(16), 4)))
    )
    assert rydctl.simulate(ancilla_sequence).ratio == pytest.approx(
        rydctl.simulate(flipped_sequence).ratio, abs=1e-3
    )
    result = rydctl.optimize(
        ancilla_sequence, optimizer="spsa", budget_shots=400, out=tmp_path, seed=1
    )
    assert result.best in rydctl.solve_exactly(problem).solutions
    assert "helper" in rydctl.write_report(tmp_path).read_text("utf-8")
