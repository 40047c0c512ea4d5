"""The fast engine compared with analytic formulas, an ODE solver and finite differences."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from rydctl.common.bits import convert_indices_to_bits, tabulate_quadratic_form
from rydctl.common.errors import InputError
from rydctl.sim.fast.plan import DRIVE_NODES, DRIVE_WEIGHTS
from rydctl.sim.fast.propagation import (
    StepPlan,
    check_state_vector_memory,
    compute_energy_and_gradient,
    compute_probabilities,
    evolve_state,
    plan_steps,
)
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.parallel import map_parallel

HAMILTONIAN_FIELD_BY_GRADIENT_FIELD = {
    "rabi": "rabi_mhz",
    "detunings": "detunings_mhz",
    "interactions": "interactions_mhz",
}


def make_symmetric(matrix):
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


def build_random_hamiltonian(atom_count, seed=0, duration_us=0.3, decay_per_us=0.0):
    """Return a Hamiltonian with no symmetry, so that tests detect swapped atoms or signs."""
    rng = np.random.default_rng([atom_count, seed])
    return Hamiltonian(
        duration_us * np.array([0, 0.01, 0.4, 0.6, 1]),
        rng.uniform(0, 4, 5),
        rng.uniform(-9, 9, (5, atom_count)),
        make_symmetric(
            rng.uniform(0, 12, (atom_count, atom_count)) * rng.random((atom_count, atom_count)) ** 3
        ),
        decay_per_us,
    )


def build_sweep_hamiltonian(interactions_mhz, duration_us=2.0):
    time_fractions = np.linspace(0, 1, 101)
    detunings_mhz = np.outer(2 * time_fractions - 1, np.linspace(6, 9, len(interactions_mhz)))
    return Hamiltonian(
        duration_us * time_fractions,
        3 * np.sin(np.pi * time_fractions),
        detunings_mhz,
        interactions_mhz,
    )


def build_constant_hamiltonian(
    rabi_mhz, detunings_mhz, interactions_mhz, duration_us, decay_per_us=0.0
):
    return Hamiltonian(
        np.array([0, duration_us]),
        np.full(2, rabi_mhz),
        np.tile(detunings_mhz, (2, 1)),
        np.array(interactions_mhz),
        decay_per_us,
    )


def build_pair_interactions(interaction_mhz):
    return np.array([[0, interaction_mhz], [interaction_mhz, 0.0]])


def build_uniform_plan(hamiltonian, step_count, double_precision=True):
    return StepPlan(
        hamiltonian.times_us,
        np.linspace(0, hamiltonian.times_us[-1], step_count + 1),
        double_precision,
    )


def generate_random_state(atom_count):
    state = np.random.default_rng(atom_count).normal(size=2 << atom_count).view(complex)
    return state / np.linalg.norm(state)


def integrate_schroedinger(hamiltonian, state=None, start_us=0.0, stop_us=None):
    """Return the state at `stop_us` from a direct integration of the Schrödinger equation."""
    basis_indices = np.arange(1 << hamiltonian.atom_count)
    bits = convert_indices_to_bits(basis_indices, hamiltonian.atom_count)
    interaction_energies = tabulate_quadratic_form(
        np.zeros(hamiltonian.atom_count), hamiltonian.interactions_mhz
    )
    flipped_indices = basis_indices ^ (1 << np.arange(hamiltonian.atom_count))[:, None]
    damping = hamiltonian.decay_per_us / 2 * bits.sum(axis=1)

    def compute_derivative(t, psi):
        detunings = [
            np.interp(t, hamiltonian.times_us, column) for column in hamiltonian.detunings_mhz.T
        ]
        rabi_mhz = np.interp(t, hamiltonian.times_us, hamiltonian.rabi_mhz)
        drive = rabi_mhz / 2 * psi[flipped_indices].sum(axis=0)
        diagonal = interaction_energies - bits @ detunings
        return -2j * np.pi * (diagonal * psi + drive) - damping * psi

    state = (basis_indices == 0).astype(complex) if state is None else state
    stop_us = hamiltonian.times_us[-1] if stop_us is None else stop_us
    breakpoints_us = np.unique(np.clip(hamiltonian.times_us, start_us, stop_us))
    for interval_us in itertools.pairwise(breakpoints_us):
        state = solve_ivp(
            compute_derivative, interval_us, state, "DOP853", rtol=1e-11, atol=1e-12
        ).y[:, -1]
    return state


def compute_total_variation(p, q):
    return np.abs(p - q).sum() / 2


def test_operator_splitting_is_fourth_order():
    hamiltonian = build_constant_hamiltonian(3.0, [4.0, -1.0], build_pair_interactions(5.0), 0.5)
    coarse_error, fine_error = (
        np.linalg.norm(
            evolve_state(hamiltonian, build_uniform_plan(hamiltonian, step_count))
            - integrate_schroedinger(hamiltonian)
        )
        for step_count in (100, 200)
    )
    assert coarse_error / fine_error == pytest.approx(16, rel=0.02)
    node_differences = np.triu(DRIVE_NODES - DRIVE_NODES[:, None], 1)
    assert pytest.approx(1 / 3, abs=1e-14) == DRIVE_WEIGHTS @ DRIVE_NODES**2
    assert DRIVE_WEIGHTS @ node_differences @ DRIVE_WEIGHTS == pytest.approx(1 / 6, abs=1e-14)


@pytest.mark.parametrize("detuning", [0.0, -1.5, 20.0])
def test_single_atom_oscillates_at_generalized_rabi_frequency(detuning):
    frequency = np.hypot(2.0, detuning)
    expected = (2.0 / frequency * np.sin(np.pi * frequency * 1.3)) ** 2
    hamiltonian = build_constant_hamiltonian(2.0, [detuning], [[0.0]], 1.3)
    assert compute_probabilities(hamiltonian)[1] == pytest.approx(expected, abs=1e-4)


def test_blockaded_pair_rabi_frequency_is_enhanced_by_sqrt_two():
    probabilities = compute_probabilities(
        build_constant_hamiltonian(1.0, [0.0, 0.0], build_pair_interactions(190.0), 0.3)
    )
    assert probabilities[0] == pytest.approx(np.cos(np.pi * np.sqrt(2) * 0.3) ** 2, abs=1e-4)
    assert probabilities[3] < 1e-4


def test_compute_probabilities_maps_first_atom_to_most_significant_bit():
    probabilities = compute_probabilities(
        build_constant_hamiltonian(1.0, [0.0, 300.0, 300.0, 300.0], np.zeros((4, 4)), 0.5)
    )
    assert probabilities[0b1000] > 0.999


@pytest.mark.parametrize("atom_count", [1, 2, 3, 4, 5, 6, 7, 8, 10])
def test_evolve_state_matches_ode_solver_on_subinterval(atom_count):
    hamiltonian = build_random_hamiltonian(atom_count, decay_per_us=0.8)
    state = 0.5 * generate_random_state(atom_count)
    expected = integrate_schroedinger(hamiltonian, state, 0.002, 0.27)
    input_state = state.copy()
    for tolerance in 1e-4, 1e-9:
        final_state = evolve_state(
            hamiltonian, tolerance=tolerance, state=input_state, start_us=0.002, stop_us=0.27
        )
        assert np.linalg.norm(final_state - expected) < 3 * tolerance
    assert np.array_equal(input_state, state)


def test_evolve_state_composes_over_arbitrary_subintervals():
    hamiltonian = build_random_hamiltonian(5, decay_per_us=0.5)
    plan = plan_steps(hamiltonian, 1e-9)
    state = None
    breakpoints_us = [0, 0, 0.0001, 0.1234, 0.1234, hamiltonian.times_us[3], 0.3]
    for start_us, stop_us in itertools.pairwise(breakpoints_us):
        state = evolve_state(hamiltonian, plan, state=state, start_us=start_us, stop_us=stop_us)
    assert np.linalg.norm(state - integrate_schroedinger(hamiltonian)) < 1e-8


@pytest.mark.parametrize("scale", [0.0, 1e-50, 1e50])
def test_evolve_state_is_linear_for_any_state_norm(scale):
    hamiltonian = build_random_hamiltonian(3)
    state = generate_random_state(3)
    plan = build_uniform_plan(hamiltonian, 20, double_precision=False)
    expected = scale * evolve_state(hamiltonian, plan, state=state)
    assert np.allclose(
        evolve_state(hamiltonian, plan, state=scale * state), expected, rtol=1e-5, atol=0
    )


def test_single_precision_evolution_reproduces_decay_rate_and_conserves_norm():
    hamiltonian = build_constant_hamiltonian(0.0, [3.1], [[0.0]], 10.0, decay_per_us=1 / 234)
    state = evolve_state(
        hamiltonian, build_uniform_plan(hamiltonian, 2000, double_precision=False), state=[1, 1]
    )
    assert abs(state[1] / state[0]) ** 2 == pytest.approx(np.exp(-10 / 234), rel=5e-5)
    hamiltonian = build_constant_hamiltonian(0.0, [3.1], [[0.0]], 10.0)
    driven_state = evolve_state(
        replace(hamiltonian, rabi_mhz=np.ones(2)),
        build_uniform_plan(hamiltonian, 2000, double_precision=False),
    )
    assert np.linalg.norm(driven_state) == pytest.approx(1, abs=1e-4)  # After 16,000 stages.


def test_compute_probabilities_returns_single_outcome_for_zero_atoms():
    hamiltonian = build_constant_hamiltonian(1.0, [], np.zeros((0, 0)), 1.0)
    assert compute_probabilities(hamiltonian) == pytest.approx([1])


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize(
    "hamiltonian",
    [
        build_sweep_hamiltonian(build_random_hamiltonian(5).interactions_mhz),
        build_sweep_hamiltonian(
            make_symmetric(np.array([[0, 190, 3], [0, 0, 60], [0, 0, 0.0]])), 1.0
        ),
        Hamiltonian(
            np.cumsum([0, 0.002, 0.11, 0.002, 0.7, 0.002, 0.11, 0.002]),
            np.array([0, 2.2, 2.2, 0, 0, 2.2, 2.2, 0]),
            np.outer([0, 0, 0, 1, 1, 0, 0, 0], [4.0, 17.0]),
            build_pair_interactions(2.0),
        ),
    ],
    ids=["smooth", "stiff", "ramsey"],
)
def test_compute_probabilities_meets_tolerance(hamiltonian, tolerance):
    exact = np.abs(integrate_schroedinger(hamiltonian)) ** 2
    plan = plan_steps(hamiltonian, tolerance)
    assert compute_total_variation(compute_probabilities(hamiltonian, plan), exact) <= tolerance
    probabilities = compute_probabilities(hamiltonian, tolerance=tolerance)
    assert compute_total_variation(probabilities, exact) <= tolerance
    unverified_plan = plan_steps(hamiltonian, tolerance, verify_accuracy=False)
    probabilities = compute_probabilities(hamiltonian, unverified_plan)
    assert compute_total_variation(probabilities, exact) <= 30 * tolerance


@given(st.floats(0, 400), st.floats(0.1, 5), st.floats(-30, 30), st.floats(0.05, 3))
def test_plan_steps_meets_default_tolerance_for_any_interaction_strength(
    interaction, rabi, detuning, duration
):
    sigma_x = np.array([[0, 1], [1, 0]])
    identity = np.eye(2)
    matrix = rabi / 2 * (np.kron(sigma_x, identity) + np.kron(identity, sigma_x))
    matrix += np.diag([0, -1.0, -detuning, interaction - 1.0 - detuning])
    exact = np.abs(expm(-2j * np.pi * duration * matrix)[:, 0]) ** 2
    hamiltonian = build_constant_hamiltonian(
        rabi, [detuning, 1.0], build_pair_interactions(interaction), duration
    )
    probabilities = compute_probabilities(hamiltonian, plan_steps(hamiltonian))
    assert compute_total_variation(probabilities, exact) <= 1e-4


def test_compute_probabilities_integrates_drive_pulse_shorter_than_time_step():
    times_us = np.array([0, 0.5, 0.501, 0.502, 1])
    hamiltonian = Hamiltonian(
        times_us, np.array([0, 0, 100.0, 0, 0]), np.zeros((5, 1)), np.zeros((1, 1))
    )
    probabilities = compute_probabilities(hamiltonian, build_uniform_plan(hamiltonian, 7))
    assert probabilities[1] == pytest.approx(np.sin(0.1 * np.pi) ** 2)


def test_step_plan_is_reusable_for_perturbed_hamiltonian():
    hamiltonian = build_sweep_hamiltonian(build_random_hamiltonian(4).interactions_mhz)
    perturbed = replace(
        hamiltonian, times_us=hamiltonian.times_us.copy(), rabi_mhz=1.05 * hamiltonian.rabi_mhz
    )
    probabilities = compute_probabilities(perturbed, plan_steps(hamiltonian))
    exact = np.abs(integrate_schroedinger(perturbed)) ** 2
    assert compute_total_variation(probabilities, exact) < 2e-4


@pytest.mark.parametrize("atom_count", [1, 2, 3, 4, 5, 6, 7, 8, 10, 13, 16])
def test_energy_gradient_matches_finite_differences(atom_count):
    hamiltonian = build_random_hamiltonian(atom_count)
    rng = np.random.default_rng(atom_count)
    # With only 3 steps, only the exact gradient of the discretised evolution can match.
    plan = build_uniform_plan(hamiltonian, 3)
    energies = rng.normal(size=1 << atom_count)
    energy, gradient = compute_energy_and_gradient(hamiltonian, energies, plan)
    _, single_precision_gradient = compute_energy_and_gradient(
        hamiltonian, energies, replace(plan, is_double_precision=False)
    )
    assert energy == pytest.approx(compute_probabilities(hamiltonian, plan) @ energies, abs=1e-12)
    for name, field in HAMILTONIAN_FIELD_BY_GRADIENT_FIELD.items():
        derivatives = getattr(gradient, name)
        direction = rng.normal(size=derivatives.shape)
        expected = np.sum(derivatives * direction)
        if name == "interactions":
            assert np.array_equal(derivatives, make_symmetric(derivatives))
            expected = np.triu(derivatives * direction).sum()
            direction = make_symmetric(direction)
        forward, backward = (
            compute_probabilities(
                replace(hamiltonian, **{field: getattr(hamiltonian, field) + step * direction}),
                plan,
            )
            for step in (1e-5, -1e-5)
        )
        assert (forward - backward) @ energies / 2e-5 == pytest.approx(expected, rel=1e-6, abs=1e-9)
        assert np.allclose(getattr(single_precision_gradient, name), derivatives, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1e40, 0), (1e-40, 0), (1, 1e9), (0, 1)])
def test_single_precision_gradient_is_accurate_for_any_energy_scale_and_offset(scale, offset):
    hamiltonian = build_random_hamiltonian(4)
    energies = np.arange(16.0) ** 2 % 7
    plan = build_uniform_plan(hamiltonian, 10, double_precision=False)
    scaled_energies = scale * energies + offset
    scaled_energies.flags.writeable = False
    expected = scale * compute_energy_and_gradient(hamiltonian, energies, plan)[1].rabi
    assert np.allclose(
        compute_energy_and_gradient(hamiltonian, scaled_energies, plan)[1].rabi,
        expected,
        rtol=1e-4,
        atol=0,
    )


def test_energy_gradient_peak_memory_is_below_eight_state_vectors():
    hamiltonian = build_random_hamiltonian(13)
    energies = np.arange(8192.0)
    compute_energy_and_gradient(hamiltonian, energies, build_uniform_plan(hamiltonian, 1))
    tracemalloc.start()
    compute_energy_and_gradient(hamiltonian, energies, build_uniform_plan(hamiltonian, 50))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 8 * 16 * 8192  # 8 state vectors, although there are 400 stages.


@pytest.mark.parametrize("atom_count", [13, 17, 19, 20, 22])
def test_state_and_gradient_factorize_over_interleaved_clusters(atom_count):
    hamiltonian = build_random_hamiltonian(atom_count, duration_us=0.05, decay_per_us=0.6)
    is_even = np.arange(atom_count) % 2 == 0
    hamiltonian = replace(
        hamiltonian, interactions_mhz=hamiltonian.interactions_mhz * (is_even == is_even[:, None])
    )
    plan = build_uniform_plan(hamiltonian, 1, double_precision=atom_count < 22)
    even_hamiltonian, odd_hamiltonian = (
        replace(
            hamiltonian,
            detunings_mhz=hamiltonian.detunings_mhz[:, mask],
            interactions_mhz=hamiltonian.interactions_mhz[mask][:, mask],
        )
        for mask in (is_even, ~is_even)
    )

    def expand_to_all_atoms(values, mask):
        return values.reshape(np.where(mask, 2, 1))

    even_state = expand_to_all_atoms(evolve_state(even_hamiltonian, plan), is_even)
    odd_state = expand_to_all_atoms(evolve_state(odd_hamiltonian, plan), ~is_even)
    product = even_state * odd_state
    tolerance = 1e-12 if atom_count < 22 else 1e-5
    assert np.linalg.norm(evolve_state(hamiltonian, plan) - product.ravel()) < tolerance

    for cluster_hamiltonian, mask in (even_hamiltonian, is_even), (odd_hamiltonian, ~is_even):
        energies = np.random.default_rng(0).normal(size=1 << cluster_hamiltonian.atom_count)
        full_energies = np.broadcast_to(
            expand_to_all_atoms(energies, mask), [2] * atom_count
        ).ravel()
        _, cluster_gradient = compute_energy_and_gradient(
            replace(cluster_hamiltonian, decay_per_us=0), energies, plan
        )
        _, full_gradient = compute_energy_and_gradient(
            replace(hamiltonian, decay_per_us=0), full_energies, plan
        )
        for actual, expected in (
            (full_gradient.rabi, cluster_gradient.rabi),
            (full_gradient.detunings[:, mask], cluster_gradient.detunings),
            (full_gradient.interactions[mask][:, mask], cluster_gradient.interactions),
        ):
            assert np.linalg.norm(actual - expected) < 1e-3 * np.linalg.norm(expected)


def test_evolve_state_is_equivariant_under_atom_permutation():
    hamiltonian = build_random_hamiltonian(19, duration_us=0.05)
    permutation = np.random.default_rng(0).permutation(19)
    permuted = replace(
        hamiltonian,
        detunings_mhz=hamiltonian.detunings_mhz[:, permutation],
        interactions_mhz=hamiltonian.interactions_mhz[permutation][:, permutation],
    )
    plan = build_uniform_plan(hamiltonian, 1)
    expected = evolve_state(hamiltonian, plan).reshape([2] * 19).transpose(permutation).ravel()
    assert np.linalg.norm(evolve_state(permuted, plan) - expected) < 1e-12


def test_state_and_gradient_are_independent_of_thread_count(monkeypatch):
    hamiltonian = build_random_hamiltonian(19, duration_us=0.05)
    energies = np.sin(np.arange(1 << 19))
    plan = build_uniform_plan(hamiltonian, 1, double_precision=False)
    small_hamiltonians = [build_random_hamiltonian(6, seed) for seed in range(8)]
    results = []
    for thread_count in "1", "2", "3":
        monkeypatch.setenv("RYDCTL_THREADS", thread_count)
        energy, gradient = compute_energy_and_gradient(hamiltonian, energies, plan)
        derivatives = [getattr(gradient, name) for name in HAMILTONIAN_FIELD_BY_GRADIENT_FIELD]
        results.append(
            [
                evolve_state(hamiltonian, plan),
                energy,
                *derivatives,
                map_parallel(compute_probabilities, small_hamiltonians),
            ]
        )
    for result in results[1:]:
        assert all(map(np.array_equal, results[0], result, strict=True))


@pytest.mark.parametrize("atom_count", [40, 256, 2000])
def test_memory_check_reports_required_memory_and_alternatives(atom_count):
    message = rf" {atom_count} atoms .* GiB.* GiB.*available.*default engine"
    with pytest.raises(InputError, match=message):
        check_state_vector_memory(atom_count)


TWO_ATOM_HAMILTONIAN = build_random_hamiltonian(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compute_probabilities(build_random_hamiltonian(50)), " 50 atoms .* GiB"),
        (
            lambda: plan_steps(build_random_hamiltonian(50), verify_accuracy=False),
            " 50 atoms .* GiB",
        ),
        (lambda: plan_steps(TWO_ATOM_HAMILTONIAN, 0), r"tolerance is 0\. .*1e-10 .* 0\.1"),
        (lambda: compute_probabilities(TWO_ATOM_HAMILTONIAN, tolerance=np.nan), "tolerance is nan"),
        (lambda: evolve_state(TWO_ATOM_HAMILTONIAN, tolerance=2), "tolerance is 2"),
        (
            lambda: evolve_state(TWO_ATOM_HAMILTONIAN, state=np.ones(8)),
            r"`state`.*\(8,\).* 4 finite",
        ),
        (lambda: evolve_state(TWO_ATOM_HAMILTONIAN, state=[1, 0, 0, np.nan]), "`state`.* 4 finite"),
        (
            lambda: evolve_state(TWO_ATOM_HAMILTONIAN, start_us=0.2, stop_us=0.1),
            r"0\.2 to 0\.1 µs.*start_us.*stop_us",
        ),
        (
            lambda: evolve_state(TWO_ATOM_HAMILTONIAN, stop_us=1),
            r"0 to 1 µs.*stop_us.* 0 and 0\.3 µs",
        ),
        (
            lambda: evolve_state(
                TWO_ATOM_HAMILTONIAN, plan_steps(build_random_hamiltonian(2, duration_us=0.4))
            ),
            "times_us.*plan_steps",
        ),
        (
            lambda: evolve_state(replace(TWO_ATOM_HAMILTONIAN, rabi_mhz=np.full(5, np.inf))),
            "rabi_mhz.*finite",
        ),
        (
            lambda: evolve_state(replace(TWO_ATOM_HAMILTONIAN, detunings_mhz=np.ones((5, 3)))),
            r"detunings_mhz.*\(5, 3\).*\(5, 2\)",
        ),
        (
            lambda: evolve_state(replace(TWO_ATOM_HAMILTONIAN, times_us=np.zeros(5))),
            r"times_us\[1\] is 0 after 0",
        ),
        (
            lambda: evolve_state(replace(TWO_ATOM_HAMILTONIAN, decay_per_us=-1)),
            "decay_per_us is -1",
        ),
        (
            lambda: evolve_state(
                replace(TWO_ATOM_HAMILTONIAN, interactions_mhz=build_pair_interactions(1e9))
            ),
            r"200,000 steps.* 1e\+09 MHz.*spacing",
        ),
        (
            lambda: evolve_state(
                replace(TWO_ATOM_HAMILTONIAN, rabi_mhz=np.full(5, 50)),
                build_uniform_plan(TWO_ATOM_HAMILTONIAN, 2),
            ),
            " 50 MHz.*plan_steps",
        ),
        (
            lambda: compute_energy_and_gradient(
                TWO_ATOM_HAMILTONIAN, np.ones(3), build_uniform_plan(TWO_ATOM_HAMILTONIAN, 9)
            ),
            r"`energies`.*\(3,\).* 4 finite",
        ),
        (
            lambda: compute_energy_and_gradient(
                build_random_hamiltonian(2, decay_per_us=1),
                np.ones(4),
                build_uniform_plan(TWO_ATOM_HAMILTONIAN, 9),
            ),
            r"decay_per_us is 1\b.*gradient",
        ),
    ],
)
def test_propagation_rejects_invalid_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
