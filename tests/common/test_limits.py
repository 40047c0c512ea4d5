"""Oversized jobs are rejected before any work starts, and large arrays are still validated."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rydctl
from rydctl import InputError, LimitError
from rydctl.sequences import limits
from rydctl.sequences.device import compute_pair_distances

OVERSIZED_COUNT = 10**9
SCAN_AXES = {"duration_us": [1.0, 2.0]}


def build_array_sequence(atom_count):
    device = rydctl.load_device("cs60").replace(
        max_atoms=atom_count, field_of_view_um=None, max_radius_um=None
    )
    positions_um = 6.0 * np.column_stack(np.divmod(np.arange(atom_count), 71))
    return rydctl.SequenceBuilder(device, positions_um).pulse(0.2, rabi_mhz=1).build()


OVERSIZED_JOBS = {
    "run": lambda sequence, output_path: rydctl.run_sequence(
        sequence, shots=OVERSIZED_COUNT, out=output_path
    ),
    "shots times atoms": lambda sequence, output_path: rydctl.run_sequence(
        build_array_sequence(200), shots=10**7, out=output_path
    ),
    "simulation shots": lambda sequence, output_path: rydctl.simulate(
        sequence, shots=OVERSIZED_COUNT
    ),
    "simulation atoms": lambda sequence, output_path: rydctl.simulate(build_array_sequence(5000)),
    "noise draws": lambda sequence, output_path: rydctl.simulate(
        sequence, noise_draws=OVERSIZED_COUNT
    ),
    "observed points": lambda sequence, output_path: rydctl.observe(
        sequence, points=OVERSIZED_COUNT
    ),
    "scan shots": lambda sequence, output_path: rydctl.run_scan(
        sequence, over=SCAN_AXES, shots=OVERSIZED_COUNT, out=output_path
    ),
    "scan passes": lambda sequence, output_path: rydctl.run_scan(
        sequence, over=SCAN_AXES, shots=10**6, passes=10**6, out=output_path
    ),
    "budget": lambda sequence, output_path: rydctl.optimize(
        sequence, budget_shots=OVERSIZED_COUNT, out=output_path
    ),
    "final shots": lambda sequence, output_path: rydctl.optimize(
        sequence, budget_s=9, final_shots=OVERSIZED_COUNT, out=output_path
    ),
    "solve": lambda sequence, output_path: rydctl.solve(
        sequence.problem, budget_shots=OVERSIZED_COUNT, out=output_path
    ),
    "pixels": lambda sequence, output_path: rydctl.make_masks(
        sequence, rydctl.Optics(pixels=(8192, 8192))
    ),
    "graph": lambda sequence, output_path: rydctl.random_graph(OVERSIZED_COUNT),
    "annealing": lambda sequence, output_path: rydctl.anneal(
        sequence.problem, runs=OVERSIZED_COUNT
    ),
}


@pytest.mark.parametrize("job_name", OVERSIZED_JOBS)
def test_oversized_job_is_rejected_without_writing_files(untuned_sequence, tmp_path, job_name):
    with pytest.raises(InputError, match=r"too large: .* and the limit is \d"):
        OVERSIZED_JOBS[job_name](untuned_sequence, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_optimize_accepts_oversized_shot_budget_if_time_budget_is_set(untuned_sequence, tmp_path):
    class StartedError(Exception):
        pass

    def raise_started(*_):
        raise StartedError

    with pytest.raises(StartedError):
        rydctl.optimize(
            untuned_sequence,
            budget_shots=OVERSIZED_COUNT,
            budget_s=9,
            out=tmp_path / "run",
            progress=raise_started,
        )


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=12))
def test_nearest_row_distances_match_pairwise_minimum(points):
    y_distances = compute_pair_distances(np.array(points, float)[:, 1:])
    y_distances[y_distances == 0] = np.inf
    assert (
        limits._compute_nearest_row_distances(np.array(points, float)[:, 1])
        == y_distances.min(axis=1)
    ).all()


def test_spacing_error_names_atom_pair_in_400_atom_array():
    sequence = build_array_sequence(400)
    with pytest.raises(LimitError) as error_info:
        sequence.replace(positions_um=[(0, 5.9), *sequence.positions_um[1:]])
    assert error_info.value.atoms == ("0", "1")
