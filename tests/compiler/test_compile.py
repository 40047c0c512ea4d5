"""`compile_problem`: the tuning objective, tuned results and option validation."""

import networkx as nx
import numpy as np
import pytest

import rydctl
from rydctl.compiler.tuning.minimizers import tune_pulses
from rydctl.compiler.tuning.objective import (
    ModelObjective,
    compute_mean_energy,
    compute_normalized_energies,
)
from rydctl.compiler.tuning.parameters import FreeParameters, Parameterization
from rydctl.sim.distortion import Distortion

CS60 = rydctl.load_device("cs60")
DISTORTION = Distortion(
    rabi_scale=0.9,
    detuning_scale=1.05,
    detuning_offset_mhz=0.3,
    light_shift_gains=np.linspace(0.8, 1.2, 10).reshape(2, 5),
    displacements_um=np.linspace(-0.1, 0.1, 10).reshape(5, 2),
    c6_scale=1.1,
)


def compute_ratio_error(sequence, **options):
    """Return 1 − R, where R is the simulated approximation ratio of `sequence`."""
    return 1 - rydctl.simulate(sequence, **options).ratio


@pytest.mark.parametrize(
    "free_parameters", [FreeParameters.OFFSET, FreeParameters.POSITIONS_AND_DETUNINGS]
)
def test_objective_gradient_matches_finite_differences(untuned_sequence, free_parameters):
    parameterization = Parameterization(untuned_sequence, free_parameters)
    objective = ModelObjective(
        parameterization,
        compute_normalized_energies(untuned_sequence),
        [DISTORTION],
        tolerance=1e-6,
    )
    rng = np.random.default_rng(0)
    vector = 0.1 * rng.normal(size=len(parameterization.lower_bounds))
    gradient = objective.compute_loss_and_gradient(vector)[1]
    steps = 1e-5 * np.eye(len(vector))
    finite_differences = [
        (objective.compute_loss(vector + step) - objective.compute_loss(vector - step)) / 2e-5
        for step in steps
    ]
    assert gradient == pytest.approx(finite_differences, rel=1e-4, abs=1e-7)


def test_objective_equals_simulated_energy_plus_penalty(untuned_sequence):
    parameterization = Parameterization(untuned_sequence, FreeParameters.PULSES_ONLY)
    energies = compute_normalized_energies(untuned_sequence)
    initial_vector = np.zeros(len(parameterization.lower_bounds))
    loss = ModelObjective(parameterization, energies, [DISTORTION], tolerance=1e-5).compute_loss(
        initial_vector
    )
    expected = (
        compute_mean_energy(untuned_sequence, energies, [DISTORTION])
        + parameterization.compute_penalty(initial_vector)[0]
    )
    assert loss == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("device", ["cs60", "cs60-single", "aquila", "DigitalAnalogDevice"])
@pytest.mark.parametrize("kind", ["maxcut", "mis"])
def test_tuning_reaches_approximation_ratio_above_0_999_within_requested_duration(
    asymmetric_graph, kind, device
):
    sequence = rydctl.compile_problem(asymmetric_graph, kind, device=device, duration_us=3)
    assert compute_ratio_error(sequence) < 1e-3
    assert sequence.duration_us <= 3


@pytest.mark.parametrize(
    "options", [{"encoding": "fixed"}, {"encoding": "paper", "optimizer": "paper"}]
)
def test_tuning_reduces_ratio_error_and_preserves_fixed_and_paper_encodings(
    asymmetric_graph, options
):
    untuned, tuned = (
        rydctl.compile_problem(asymmetric_graph, "maxcut", duration_us=1.5, **options | overrides)
        for overrides in ({"optimizer": "none"}, {})
    )
    assert tuned.encoding == untuned.encoding
    assert compute_ratio_error(tuned) < compute_ratio_error(untuned) / 3


def test_compile_solves_qubo_with_negative_couplings_by_spin_flips():
    problem = rydctl.Problem(
        kind="qubo",
        labels=["x", "y", "z"],
        vertex_weights=[1.0, 0.5, -0.4],
        edges=[(0, 1, -3.0), (1, 2, 2.0)],
    )
    sequence = rydctl.compile_problem(problem)
    assert sequence.encoding.flipped
    most_probable_index = rydctl.simulate(sequence).probabilities.argmax()
    assert most_probable_index ^ int("".join(map(str, sequence.flip_mask())), 2) == 0b110
    assert compute_ratio_error(sequence) < 1e-3


@pytest.mark.parametrize("kind", ["maxcut", "mis"])
def test_compile_is_invariant_under_weight_scaling(asymmetric_graph, kind):
    def compile_scaled_graph(factor):
        graph = asymmetric_graph.copy()
        for attributes in (*graph.nodes.values(), *graph.edges.values()):
            attributes["weight"] *= factor
        return rydctl.compile_problem(graph, kind, duration_us=1.5)

    unscaled = compile_scaled_graph(1)
    for factor in (1e-9, 1e9):
        scaled = compile_scaled_graph(factor)
        assert (scaled.encoding, scaled.protocol) == (unscaled.encoding, unscaled.protocol)


@pytest.mark.parametrize("kind", ["maxcut", "mis"])
@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.empty_graph(3),
        nx.disjoint_union_all([nx.cycle_graph(3), nx.path_graph(2), nx.empty_graph(1)]),
    ],
)
def test_compile_reaches_fidelity_above_0_99_on_edgeless_and_disconnected_graphs(graph, kind):
    assert rydctl.simulate(rydctl.compile_problem(graph, kind)).fidelity > 0.99


def test_compile_requires_approximate_option_for_weighted_mis_without_light_shift(asymmetric_graph):
    global_device = CS60.replace(channels=())
    with pytest.raises(rydctl.InputError, match=r"cs60.*light-shift channel.*--approximate"):
        rydctl.compile_problem(asymmetric_graph, "mis", device=global_device)
    with pytest.warns(rydctl.RydctlWarning, match=r"uniform detuning.*light-shift channel"):
        approximated = rydctl.compile_problem(
            asymmetric_graph, "mis", device=global_device, approximate=True
        )
    assert approximated.encoding.approximate
    unweighted = rydctl.compile_problem(nx.path_graph(5), "mis", device=global_device)
    assert not unweighted.encoding.approximate
    assert compute_ratio_error(unweighted) < 1e-3


def test_compile_with_lab_reduces_ratio_error_in_that_lab(asymmetric_graph):
    lab = rydctl.Lab(
        device="cs60",
        errors={"rabi_scale": 0.7, "detuning_offset_mhz": 1.0},
        noise={"rabi_fraction": 0.08, "detuning_fraction": 0.08},
    )
    nominal, robust = (
        rydctl.compile_problem(asymmetric_graph, "maxcut", duration_us=1, lab=tuning_lab)
        for tuning_lab in (None, lab)
    )
    assert (
        compute_ratio_error(robust, lab=lab, seed=5)
        < compute_ratio_error(nominal, lab=lab, seed=5) / 3
    )


def test_robust_tuning_preserves_uniform_detunings_and_duration():
    noisy_lab = rydctl.Lab(device="aquila", noise={"rabi_fraction": 0.08})
    sequence = rydctl.compile_problem(
        nx.complete_graph(3), "mis", duration_us=4, lab=noisy_lab, noise_draws=2
    )
    assert (sequence.duration_us, sequence.light_shifts) == (4, ())


def test_energy_scale_option_bounds_tuned_rabi_frequency():
    sequence = rydctl.compile_problem(
        nx.path_graph(3), "maxcut", energy_scale_mhz=0.2, duration_us=1
    )
    assert max(sequence.rabi_mhz) <= 0.3 + 1e-9


def test_tune_pulses_preserves_encoding_and_reduces_energy_under_distortion(untuned_sequence):
    tuned = tune_pulses(untuned_sequence, [DISTORTION])
    energies = compute_normalized_energies(untuned_sequence)
    assert tuned.encoding == untuned_sequence.encoding
    assert compute_mean_energy(tuned, energies, [DISTORTION]) < compute_mean_energy(
        untuned_sequence, energies, [DISTORTION]
    )


@pytest.mark.filterwarnings("ignore:The layout")
def test_compile_reuses_stored_protocol_on_large_graph(untuned_sequence, repository_root, tmp_path):
    untuned_sequence.save(tmp_path / "small.json")
    for path in (tmp_path / "small.json", repository_root / "sequences/protocols/anneal-4us.toml"):
        large_sequence = rydctl.compile_problem(nx.grid_2d_graph(5, 6), "maxcut", protocol=path)
        stored_protocol = (
            untuned_sequence.protocol if path.suffix == ".json" else rydctl.Protocol.load(path)
        )
        assert large_sequence.protocol == stored_protocol
        assert (
            max(large_sequence.encoding.final_detunings_mhz)
            <= stored_protocol.energy_scale_mhz + 1e-6
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration_us": 16}, " 16 µs .* 15 µs.*--duration-us"),
        ({"duration_us": float("nan")}, "duration_us is nan"),
        ({"duration_us": 1.0005}, r" 1\.0005 µs .* 1 ns clock"),
        ({"energy_scale_mhz": 90}, r" 90 MHz .* 34\.9\d* MHz.*--energy-scale-mhz"),
        ({"optimizer": "adam"}, "optimizer is 'adam'.*'lbfgs'"),
        ({"points": 3}, r"points is 3\b.* 4\b"),
        ({"protocol": "none.toml"}, "none.toml"),
        ({"device": "cs61"}, "'cs61'.*cs60"),
        ({"device": CS60.replace(max_atoms=4)}, " 5 vertices.* 4 atoms"),
    ],
)
def test_compile_rejects_invalid_options(asymmetric_graph, options, message):
    with pytest.raises(rydctl.InputError, match=message):
        rydctl.compile_problem(asymmetric_graph, "maxcut", **options)
