"""`Simulator`, `simulate`, `observe` and `rydctl simulate`, on compiled sequences."""

import numpy as np
import pytest
from pulser.backend import StateResult
from pulser_simulation import QutipBackendV2, QutipConfig

import rydctl
from rydctl.common.bits import convert_indices_to_bits
from rydctl.sim.distortion import SequenceArrays, sample_distortions
from rydctl.sim.draws import build_draws, map_draws
from rydctl.sim.fast_engine import FastEngine

NOISY_LAB = rydctl.Lab(
    device="cs60",
    noise={
        "rabi_fraction": 0.08,
        "detuning_fraction": 0.08,
        "position_jitter_um": 0.15,
        "lifetime_us": 30,
        "dephasing_per_us": 0.05,
    },
    readout={"empty": 0.02, "loss": 0.02, "false_ground": 0.03},
)


def compute_total_variation(p, q):
    return np.abs(p - q).sum() / 2


def compute_pulser_probabilities(sequence):
    config = QutipConfig(observables=[StateResult()])
    state = QutipBackendV2(rydctl.to_pulser(sequence), config=config).run().final_state
    # Pulser's basis order is (r, g), so its state indices are reversed.
    return np.abs(state.to_qobj().full().ravel()[::-1]) ** 2


@pytest.mark.parametrize(("kind", "device"), [("maxcut", "cs60"), ("mis", "cs60-single")])
def test_fast_and_qutip_engines_match_pulser_emulator(asymmetric_graph, kind, device):
    sequence = rydctl.compile_problem(
        asymmetric_graph, kind, device=device, duration_us=1.2, optimizer="none", seed=1
    )
    fast, qutip = (
        rydctl.simulate(sequence, engine=engine).probabilities for engine in ("fast", "qutip")
    )
    pulser = compute_pulser_probabilities(sequence)
    assert (
        max(
            compute_total_variation(fast, qutip),
            compute_total_variation(fast, pulser),
            compute_total_variation(qutip, pulser),
        )
        < 2e-4
    )
    assert compute_total_variation(fast.reshape((2,) * 5).T.ravel(), pulser) > 0.05


def test_simulate_computes_metrics_from_decoded_distribution(untuned_sequence, asymmetric_graph):
    flipped_sequence = untuned_sequence.replace(
        encoding=untuned_sequence.encoding.replace(flipped=(1,))
    )
    for sequence in (untuned_sequence, flipped_sequence):
        result = rydctl.simulate(sequence)
        bits = convert_indices_to_bits(range(32), 5) ^ sequence.flip_mask()
        partition = dict(zip("abcde", bits.T, strict=True))
        cut_weights = sum(
            w * (partition[j] != partition[k]) for j, k, w in asymmetric_graph.edges(data="weight")
        )
        assert result.ratio == pytest.approx(result.probabilities @ cut_weights / cut_weights.max())
        assert result.fidelity == pytest.approx(
            result.probabilities[cut_weights == cut_weights.max()].sum()
        )
        assert result.energy == pytest.approx(
            result.probabilities @ untuned_sequence.problem.energy(bits)
        )


def test_simulate_mean_shot_energy_matches_distribution_energy_with_combined_noise(
    untuned_sequence,
):
    result = rydctl.simulate(
        untuned_sequence, lab=NOISY_LAB, shots=600, noise_draws=300, tolerance=1e-2, seed=1
    )
    energies = untuned_sequence.problem.energy(result.shots.kept())
    standard_error = np.hypot(result.energy_error, energies.std() / np.sqrt(len(energies)))
    assert result.noise_draws == 300
    assert abs(energies.mean() - result.energy) < 4 * standard_error
    assert result.energy - rydctl.simulate(untuned_sequence).energy > 4 * result.energy_error


def test_fidelity_error_matches_standard_deviation_over_seeds(untuned_sequence):
    lab = rydctl.Lab(device="cs60", noise={"position_jitter_um": 0.2})
    results = [
        rydctl.simulate(untuned_sequence, lab=lab, noise_draws=30, seed=seed) for seed in range(20)
    ]
    reported_error = np.mean([result.fidelity_error for result in results])
    assert np.std([result.fidelity for result in results]) == pytest.approx(
        reported_error, rel=0.45
    )


def test_map_draws_meets_tolerance_with_shared_step_plan(untuned_sequence):
    lab = NOISY_LAB.replace(noise=NOISY_LAB.noise.replace(lifetime_us=3))
    rng = np.random.default_rng(1)
    distortions = sample_distortions(lab, untuned_sequence, 20, rng)
    is_present = rng.random((20, 5)) > 0.1
    draws = build_draws(
        SequenceArrays.from_sequence(untuned_sequence),
        lab.noise,
        distortions,
        np.arange(5),
        is_present,
        rng,
    )

    def evolve_draw(engine, draw):
        return engine.compute_final_state(draw.build_hamiltonian(), draw.jumps).probabilities

    for draw, probabilities in map_draws(FastEngine(1e-4), draws, evolve_draw):
        assert compute_total_variation(probabilities, evolve_draw(FastEngine(1e-7), draw)) < 2e-4


@pytest.mark.parametrize("lab", [rydctl.Lab(device="cs60"), NOISY_LAB])
def test_seeded_simulator_shots_are_independent_of_previous_jobs_and_thread_count(
    untuned_sequence, lab, monkeypatch
):
    monkeypatch.setenv("RYDCTL_THREADS", "1")
    first_shots = rydctl.Simulator(lab=lab, seed=1).run(untuned_sequence, 60, seed=5)
    monkeypatch.setenv("RYDCTL_THREADS", "3")
    simulator = rydctl.Simulator(lab=lab, seed=2)
    unseeded_bits = [simulator.run(untuned_sequence, 60).bits for _ in range(2)]
    repeated_shots = simulator.run(untuned_sequence, 60, seed=5)
    assert (first_shots.bits == repeated_shots.bits).all()
    assert (first_shots.filled == repeated_shots.filled).all()
    assert (unseeded_bits[0] != unseeded_bits[1]).any()


def test_simulator_applies_optics_and_camera_models_and_rejects_out_of_range_offset(
    untuned_sequence,
):
    optics = {"pixels": (128, 128), "pixel_pitch_um": 50, "offset_um": (25, 25), "tolerance": 0.02}
    lab = rydctl.Lab(device="cs60", optics=optics, camera={"threshold_photons": 1e4})
    ideal, with_optics = (
        rydctl.simulate(untuned_sequence, lab=lab_option).probabilities
        for lab_option in (None, lab)
    )
    assert 0 < compute_total_variation(ideal, with_optics) < 0.05
    shots = rydctl.Simulator(lab=lab).run(untuned_sequence, 20, seed=1)
    assert shots.photons[:, 0].mean() == pytest.approx(100, rel=0.1)
    assert not shots.filled.any()
    with pytest.raises(rydctl.LimitError, match=r"SLM.* 106\.4 µm.*offset_um"):
        rydctl.simulate(untuned_sequence, lab=lab.replace(optics=optics | {"offset_um": (500, 0)}))


def test_simulator_simulate_and_observe_reject_invalid_arguments(untuned_sequence):
    with pytest.raises(rydctl.InputError, match=r"device \(cs60-single\).*lab.*\(cs60\)"):
        rydctl.Simulator("cs60-single", lab=NOISY_LAB)
    with pytest.raises(rydctl.LimitError, match=r" 2 light-shift channels\D* 0\b"):
        rydctl.Simulator(untuned_sequence.device.replace(channels=())).run(untuned_sequence, 1)
    options = {"engine": "slow", "tolerance": np.nan, "shots": 0, "seed": -1, "noise_draws": 1}
    for name, value in options.items():
        with pytest.raises(rydctl.InputError, match=f"{name} (is )?{value!r}"):
            rydctl.simulate(untuned_sequence, **{name: value})
    with pytest.raises(rydctl.InputError, match=r"calibration .*Calibration\.load"):
        rydctl.simulate(untuned_sequence, calibration="cal.json")
    for name, value in {"points": 1, "levels": 33}.items():
        with pytest.raises(rydctl.InputError, match=f"{name} is {value}"):
            rydctl.observe(untuned_sequence, **{name: value})
    with pytest.raises(rydctl.InputError, match=r"'01'.*bitstrings.* 5 "):
        rydctl.observe(untuned_sequence, bitstrings=["01"])
    for name in ("points", "levels", "seed"):
        with pytest.raises(rydctl.InputError, match=f"{name} is 2.5"):
            rydctl.observe(untuned_sequence, **{name: 2.5})
    with pytest.raises(rydctl.InputError, match="count is -1"):
        rydctl.simulate(untuned_sequence).likeliest(-1)


@pytest.mark.parametrize("engine", ["fast", "qutip"])
def test_state_vector_engines_reject_60_atoms(untuned_sequence, engine):
    large_sequence = rydctl.Sequence(
        **untuned_sequence.model_dump(include={"device", "times_us", "rabi_mhz", "detuning_mhz"}),
        labels=[str(index) for index in range(60)],
        positions_um=[(5 * index - 150, 0) for index in range(60)],
    )
    for function in (rydctl.simulate, rydctl.observe):
        with pytest.raises(rydctl.InputError, match=r" 60 atoms .* GiB"):
            function(large_sequence, engine=engine)
    with pytest.raises(rydctl.InputError, match=r" 60 atoms .* GiB"):
        rydctl.Simulator(engine=engine).run(large_sequence, 1)


def test_observe_agrees_across_engines_and_with_simulate(untuned_sequence):
    fast, qutip = (
        rydctl.observe(untuned_sequence, points=9, engine=engine) for engine in ("fast", "qutip")
    )
    assert fast.excitations == pytest.approx(qutip.excitations, abs=3e-4)
    assert fast.fidelity == pytest.approx(qutip.fidelity, abs=3e-4)
    final_result = rydctl.simulate(untuned_sequence)
    assert fast.energy[[0, -1]] == pytest.approx(
        [float(untuned_sequence.problem.energy([0] * 5)), final_result.energy], abs=2e-3
    )
    bitstring, probability = next(iter(final_result.likeliest().items()))
    assert fast.populations[bitstring][-1] == pytest.approx(probability, abs=2e-4)
    assert fast.populations["00000"][0] == 1
    assert not fast.energy_spread.any()


def test_observe_default_populations_account_for_lab_site_errors(untuned_sequence):
    sites = [
        {"position_um": position, "light_shift_gains": (4, 1)}
        for position in untuned_sequence.positions_um
    ]
    lab = rydctl.Lab(device="cs60", sites=sites)
    observables = rydctl.observe(untuned_sequence, points=2, lab=lab)
    top_bitstrings = set(rydctl.simulate(untuned_sequence, lab=lab).likeliest(3))
    assert top_bitstrings <= set(observables.populations)
    assert not top_bitstrings <= set(rydctl.simulate(untuned_sequence).likeliest())


def test_observe_matches_analytic_single_atom_evolution():
    sequence = rydctl.Sequence(
        device=rydctl.load_device("cs60"),
        labels=["a"],
        positions_um=[(0, 0)],
        times_us=[0, 0.001, 0.999, 1],
        rabi_mhz=[0, 2, 2, 0],
        detuning_mhz=[1.5] * 4,
    )
    observables = rydctl.observe(sequence, points=11, levels=2)
    expected = 0.64 * np.sin(2.5 * np.pi * (observables.times_us[1:-1] - 0.0005)) ** 2
    assert observables.excitations[1:-1, 0] == pytest.approx(expected, abs=2e-4)
    assert observables.spectrum_mhz[5] == pytest.approx([-0.75 - 1.25, -0.75 + 1.25])
    assert observables.level_populations[5] == pytest.approx([0.2, 0.8], abs=2e-3)
    assert observables.energy is None


def test_observe_returns_classical_final_spectrum_and_fidelity_standard_deviation(untuned_sequence):
    observables = rydctl.observe(
        untuned_sequence, points=3, levels=4, lab=NOISY_LAB, noise_draws=10, seed=1
    )
    bits = convert_indices_to_bits(range(32), 5)
    interaction_energies = (
        np.einsum("sj,jk,sk->s", bits, untuned_sequence.interactions_mhz(), bits) / 2
    )
    classical_energies = np.sort(
        interaction_energies - bits @ untuned_sequence.atom_detunings_mhz()[-1]
    )
    assert observables.spectrum_mhz[-1] == pytest.approx(classical_energies[:4])
    assert (observables.noise_draws, observables.fidelity_spread[0]) == (10, 0)
    assert observables.fidelity_spread[-1] > 0


def test_simulate_command_prints_metrics_and_saves_probabilities_without_overwriting(
    run_cli, untuned_sequence, tmp_path
):
    sequence_path = tmp_path / "seq.json"
    probabilities_path = tmp_path / "p.dat"
    lab_path = tmp_path / "lab.json"
    untuned_sequence.save(sequence_path)
    NOISY_LAB.save(lab_path)
    result = run_cli(
        "simulate", sequence_path, "--shots", 50, "--probabilities", probabilities_path, "--json"
    ).json
    expected = rydctl.simulate(untuned_sequence)
    assert (result["ratio"], result["fidelity"]) == (expected.ratio, expected.fidelity)
    assert result["seconds"] > 0
    assert sum(result["counts"].values()) == 50
    assert (np.load(probabilities_path) == expected.probabilities).all()
    second_run = run_cli("simulate", sequence_path, "--probabilities", probabilities_path)
    assert (second_run.exit_code, "--overwrite" in second_run.stderr) == (2, True)
    stdout = run_cli(
        "simulate", sequence_path, "--lab", lab_path, "--noise-draws", 7, "--shots", 9
    ).stdout
    assert "Mean of 7 noise realisations" in stdout
    assert "of 9 shots" in stdout


def test_fidelity_error_covers_atom_loss_absent_from_all_draws(untuned_sequence):
    lab = rydctl.Lab(device="cs60", readout={"loss": 0.01})
    reference_fidelity = rydctl.simulate(
        untuned_sequence, lab=lab, noise_draws=20_000, seed=0
    ).fidelity
    results = [
        rydctl.simulate(untuned_sequence, lab=lab, noise_draws=10, seed=seed) for seed in range(10)
    ]
    assert any(
        result.fidelity == pytest.approx(rydctl.simulate(untuned_sequence).fidelity)
        for result in results
    )
    assert all(
        abs(result.fidelity - reference_fidelity) < 3 * result.fidelity_error for result in results
    )
