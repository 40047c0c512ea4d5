"""The MILP ground-state check, compared with exhaustive enumeration."""

import pytest
from small_problems import generate_random_problem

import rydctl
from rydctl.compiler.encoding.ground_states import assess_ground_states_by_milp


@pytest.mark.filterwarnings("ignore:The layout")
def test_milp_ground_state_check_matches_enumeration():
    outcomes = set()
    kinds = ("mis", "maxcut", "qubo", "ising")
    sequences = [
        rydctl.compile_problem(generate_random_problem(kind, 7, 0.6, 1), optimizer="none")
        for kind in kinds
    ]
    mismatched_sequences = [
        sequence.replace(problem=generate_random_problem(sequence.problem.kind, 7, 0.6, 2))
        for sequence in sequences
    ]
    for sequence in sequences + mismatched_sequences:
        enumerated = rydctl.assess_layout(sequence)
        is_faithful, gap_mhz, _ = assess_ground_states_by_milp(
            sequence, sequence.encoding.final_detunings_mhz, 60.0
        )
        assert is_faithful == enumerated.faithful
        assert gap_mhz is None or gap_mhz == pytest.approx(enumerated.gap_mhz, abs=0.05)
        outcomes.add((is_faithful, gap_mhz is None))
    assert outcomes >= {(True, False), (False, False)}
