"""Each noise source compared with an analytic formula or with QuTiP's master equation."""

import numpy as np
import pytest
import qutip
from scipy.integrate import quad
from scipy.stats import chi2, norm

import rydctl
from rydctl.common.bits import convert_indices_to_bits

CS60 = rydctl.load_device("cs60")
ENGINES = ["fast", "qutip"]


def build_square_pulse(positions_um, rabi_mhz, duration_us, detuning_mhz=0.0, **fields):
    """Return a square pulse with 1 ns edges and an area of exactly `rabi_mhz * duration_us`."""
    return rydctl.Sequence(
        device=CS60,
        labels=[f"q{index}" for index in range(len(positions_um))],
        positions_um=positions_um,
        times_us=[0, 0.001, duration_us, round(duration_us + 0.001, 3)],
        rabi_mhz=[0, rabi_mhz, rabi_mhz, 0],
        detuning_mhz=[detuning_mhz] * 4,
        **fields,
    )


def compute_rabi_excitation(rabi_mhz, duration_us, detuning_mhz=0.0):
    generalized_rabi_mhz = np.hypot(rabi_mhz, detuning_mhz)
    return (
        rabi_mhz / generalized_rabi_mhz * np.sin(np.pi * generalized_rabi_mhz * duration_us)
    ) ** 2


def build_lab(**lab_fields):
    return rydctl.Lab(device="cs60", **lab_fields)


def acquire_shots(sequence, shot_count, **lab_fields):
    return rydctl.Simulator(lab=build_lab(**lab_fields)).run(sequence, shot_count, seed=1)


def assert_fraction(outcomes, expected):
    """Assert that the mean of `outcomes` is within 4 binomial standard errors of `expected`."""
    standard_error = np.sqrt(np.multiply(expected, np.subtract(1, expected)) / len(outcomes))
    assert (np.abs(outcomes.mean(axis=0) - expected) <= 4 * standard_error + 1e-9).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("duration_us", "detuning_mhz"), [(0.125, 0), (0.31, 0), (0.4, 1.5), (1.3, -2.5)]
)
def test_single_atom_matches_rabi_formula(engine, duration_us, detuning_mhz):
    result = rydctl.simulate(
        build_square_pulse([(0, 0)], 2.0, duration_us, detuning_mhz), engine=engine
    )
    assert result.probabilities[1] == pytest.approx(
        compute_rabi_excitation(2.0, duration_us, detuning_mhz), abs=2e-4
    )
    assert result.ratio is None


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("duration_us", [0.2, 0.354, 0.9])
def test_blockaded_pair_rabi_frequency_is_enhanced_by_sqrt_two(engine, duration_us):
    p_00, p_01, p_10, p_11 = rydctl.simulate(
        build_square_pulse([(0, 0), (3, 0)], 1.0, duration_us), engine=engine
    ).probabilities
    assert 1 - p_00 == pytest.approx(compute_rabi_excitation(np.sqrt(2), duration_us), abs=2e-4)
    assert p_01 == pytest.approx(p_10, abs=1e-5)
    assert p_11 < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_static_errors_modify_drive_detuning_and_light_shift(engine):
    light_shift = rydctl.LightShift(pattern=[1.0, 0.5], envelope_mhz=[-2.0] * 4)
    sequence = build_square_pulse([(0, 0), (150, 0)], 2.0, 0.3, 1.0, light_shifts=[light_shift])
    errors = {"rabi_scale": 0.85, "detuning_offset_mhz": 0.4, "light_shift_scale": 1.1}
    sites = [{"position_um": (150, 0), "light_shift_gains": (0.8, 5.0)}]
    result = rydctl.simulate(sequence, lab=build_lab(errors=errors, sites=sites), engine=engine)
    expected = [
        compute_rabi_excitation(1.7, 0.3, 1.4 - 2 * 1.1),
        compute_rabi_excitation(1.7, 0.3, 1.4 - 1.1 * 0.8),
    ]
    assert result.excitations == pytest.approx(expected, abs=2e-4)
    assert result.noise_draws == 1


def test_c6_scale_is_equivalent_to_distance_scaling_regardless_of_sequence_c6():
    expected = rydctl.simulate(build_square_pulse([(0, 0), (6 / 1.3 ** (1 / 6), 0)], 2.0, 0.5, 1.0))
    nominal_sequence = build_square_pulse([(0, 0), (6, 0)], 2.0, 0.5, 1.0)
    for sequence in (
        nominal_sequence,
        nominal_sequence.replace(device=CS60.replace(c6_ghz_um6=150.0)),
    ):
        result = rydctl.simulate(sequence, lab=build_lab(errors={"c6_scale": 1.3}))
        assert result.probabilities == pytest.approx(expected.probabilities, abs=2e-4)


@pytest.mark.parametrize(
    ("noise", "detuning", "expected"),
    [
        ({"rabi_fraction": 0.08}, 0, (1 - np.sinc(2 * 0.08 * 3)) / 2),
        (
            {"detuning_fraction": 0.3},
            1.76,
            quad(lambda u: compute_rabi_excitation(2, 1.5, 1.76 * (1 + 0.3 * u)) / 2, -1, 1)[0],
        ),
        (
            {"detuning_jitter_mhz": 0.6},
            0,
            quad(lambda z: compute_rabi_excitation(2, 1.5, 0.6 * z) * norm.pdf(z), -6, 6)[0],
        ),
    ],
)
def test_laser_noise_matches_averaged_rabi_formula(noise, detuning, expected):
    sequence = build_square_pulse([(0, 0)], 2.0, 1.5, detuning)
    assert abs(expected - compute_rabi_excitation(2, 1.5, detuning)) > 0.06
    assert_fraction(acquire_shots(sequence, 1500, noise=noise).bits[:, 0], expected)


def test_laser_noise_is_correlated_across_atoms_but_not_shots():
    sequence = build_square_pulse([(0, 0), (150, 0)], 2.0, 1.625)
    bits = acquire_shots(sequence, 1500, noise={"rabi_fraction": 0.08}).bits
    joint_probability = quad(
        lambda u: compute_rabi_excitation(2 * (1 + 0.08 * u), 1.625) ** 2 / 2, -1, 1
    )[0]
    assert joint_probability > 0.35
    assert_fraction(bits[:, 0] & bits[:, 1], joint_probability)
    for lag in (1, 2, 7):
        assert abs(np.corrcoef(bits[lag:, 0], bits[:-lag, 0])[0, 1]) < 4 / np.sqrt(1500)


def test_position_jitter_matches_average_over_distances():
    def compute_double_excitation(distance_um):
        return rydctl.simulate(
            build_square_pulse([(0, 0), (distance_um, 0)], 2.0, 0.5, 4.0)
        ).probabilities[3]

    # Each atom has a standard deviation σ per axis, so the separation has √2·σ.
    offsets = np.linspace(-3.5, 3.5, 29)
    longitudinal_um, transverse_um = np.meshgrid(*[np.sqrt(2) * 0.15 * offsets] * 2)
    distances_um = np.linspace(4.3, 6.0, 60)
    probabilities = np.interp(
        np.hypot(5.1 + longitudinal_um, transverse_um),
        distances_um,
        [compute_double_excitation(r) for r in distances_um],
    )
    expected = np.average(probabilities, weights=np.outer(*[norm.pdf(offsets)] * 2))
    assert compute_double_excitation(5.1) - expected > 0.3
    sequence = build_square_pulse([(0, 0), (5.1, 0)], 2.0, 0.5, 4.0)
    bits = acquire_shots(sequence, 2000, noise={"position_jitter_um": 0.15}).bits
    assert_fraction(bits.all(axis=1), expected)


def solve_master_equation(sequence, decay, dephasing):
    """Return the final probabilities from `qutip.mesolve`, using no code of the engines."""
    atom_count = sequence.size
    two_pi = 2 * np.pi

    def embed_operator(operator, atom):
        return qutip.tensor([operator if k == atom else qutip.qeye(2) for k in range(atom_count)])

    number_operators = [embed_operator(qutip.num(2), j) for j in range(atom_count)]
    interactions = sequence.interactions_mhz()
    terms = [
        sum(
            two_pi * interactions[j, k] * number_operators[j] * number_operators[k]
            for j in range(atom_count)
            for k in range(j)
        )
    ]
    for j, detuning in enumerate(sequence.atom_detunings_mhz().T):
        terms.append([embed_operator(qutip.sigmax(), j), two_pi / 2 * np.array(sequence.rabi_mhz)])
        terms.append([number_operators[j], -two_pi * detuning])
    collapse_operators = [
        np.sqrt(decay) * embed_operator(qutip.destroy(2), j) for j in range(atom_count)
    ]
    collapse_operators += [np.sqrt(2 * dephasing) * number for number in number_operators]
    result = qutip.mesolve(
        qutip.QobjEvo(terms, tlist=np.array(sequence.times_us), order=1),
        qutip.basis([2] * atom_count, [0] * atom_count),
        sequence.times_us,
        collapse_operators,
        options={"nsteps": 10**6, "max_step": 0.01},
    )
    return result.final_state.diag().real


@pytest.mark.parametrize(
    ("engine", "decay", "dephasing", "shot_count"),
    [
        ("fast", 0.8, 0, 800),
        ("fast", 0, 1.0, 800),
        ("fast", 0.5, 0.6, 800),
        ("qutip", 0.8, 0.6, 90),
    ],
)
def test_quantum_jumps_match_master_equation(engine, decay, dephasing, shot_count):
    sequence = rydctl.Sequence(
        device=CS60,
        labels=["a", "b", "c"],
        positions_um=[(0, 0), (5.2, 0), (7, 6)],
        times_us=[0, 0.3, 0.7, 1.0],
        rabi_mhz=[0, 3, 3, 0],
        detuning_mhz=[-6, -3, 3, 6],
        light_shifts=[rydctl.LightShift(pattern=[0, 1, 0.3], envelope_mhz=[0, 0, -2, -3])],
    )
    noise = {"lifetime_us": 1 / decay if decay else None, "dephasing_per_us": dephasing}
    simulator = rydctl.Simulator(lab=build_lab(noise=noise), engine=engine, tolerance=1e-3)
    counts = np.bincount(simulator.run(sequence, shot_count, seed=2).bits @ [4, 2, 1], minlength=8)

    def compute_p_value(probabilities):
        expected = shot_count * probabilities + 0.5
        return chi2.sf(((counts + 0.5 - expected) ** 2 / expected).sum(), 7)

    assert compute_p_value(solve_master_equation(sequence, decay, dephasing)) > 1e-3
    assert compute_p_value(solve_master_equation(sequence, decay / 3, dephasing / 3)) < 1e-4


def test_empty_site_is_measured_as_bit_1_and_causes_no_blockade():
    sequence = build_square_pulse([(0, 0), (3, 0)], 1.0, 0.5)
    shots = acquire_shots(sequence, 4000, readout={"empty": 0.3, "false_ground": 0.1})
    assert_fraction(shots.filled, 0.7)
    assert shots.bits[~shots.filled].all()
    assert_fraction(shots.bits[shots.filled[:, 0] & ~shots.filled[:, 1], 0], 0.9)
    assert_fraction(shots.kept()[:, 0], 0.9 * compute_rabi_excitation(np.sqrt(2), 0.5) / 2)


def test_lost_atom_is_marked_filled_is_measured_as_bit_1_and_causes_no_blockade():
    sequence = build_square_pulse([(0, 0), (3, 0)], 1.0, 0.5)
    readout = {"loss": 0.2}
    shots = acquire_shots(sequence, 4000, readout=readout)
    assert shots.filled.all()
    # If either atom is lost, the other undergoes an unblockaded π pulse, so both read 1.
    assert_fraction(shots.bits.all(axis=1), 1 - 0.8**2)
    result = rydctl.simulate(sequence, lab=build_lab(readout=readout), noise_draws=4000, seed=1)
    assert result.probabilities[3] == pytest.approx(0.36, abs=0.03)


def test_detection_errors_apply_per_site():
    sequence = build_square_pulse([(0, 0), (150, 0)], 1.0, 0.2)
    lab_fields = {
        "readout": {"false_rydberg": 0.05, "false_ground": 0.2},
        "sites": [{"position_um": (150, 0), "false_ground": 0.5}],
    }
    excitation = compute_rabi_excitation(1.0, 0.2)
    expected = 0.05 * (1 - excitation) + excitation * np.array([0.8, 0.5])
    assert_fraction(acquire_shots(sequence, 20000, **lab_fields).bits, expected)
    result = rydctl.simulate(sequence, lab=build_lab(**lab_fields))
    assert result.excitations == pytest.approx(expected, abs=2e-4)
    assert result.probabilities @ convert_indices_to_bits(range(4), 2) == pytest.approx(
        expected, abs=2e-4
    )


def test_simulator_splits_sparse_256_atom_array_into_clusters_only_within_tolerance():
    positions = [(25.0 * x - 187.5, 25.0 * y - 187.5) for x in range(16) for y in range(16)]
    pattern = np.random.default_rng(0).random(256)
    light_shift = rydctl.LightShift(pattern=pattern.tolist(), envelope_mhz=[-6.0] * 4)
    sequence = build_square_pulse(positions, 4.0, 0.125, light_shifts=[light_shift])
    with pytest.raises(rydctl.InputError, match=r" 256 atoms .*tolerance \D*0\.0023\b"):
        rydctl.Simulator(engine="fast").run(sequence, 10)
    bits = rydctl.Simulator(engine="fast", tolerance=0.0023).run(sequence, 4000, seed=1).bits
    assert bits.mean(axis=0) == pytest.approx(
        compute_rabi_excitation(4.0, 0.125, 6 * pattern), abs=0.035
    )


def test_cluster_splitting_preserves_blockaded_pairs():
    pair_origins = [(80.0 * x - 160, 80.0 * y - 160) for x in range(5) for y in range(4)]
    sequence = build_square_pulse(pair_origins + [(x + 3, y) for x, y in pair_origins], 1.0, 0.354)
    bits = rydctl.Simulator().run(sequence, 300, seed=1).bits
    assert (bits[:, :20] ^ bits[:, 20:]).mean() > 0.998


def test_undriven_dense_256_atom_array_yields_only_detection_errors():
    sequence = build_square_pulse(
        [(4.0 * x, 4.0 * y) for x in range(16) for y in range(16)], 0.0, 0.1
    )
    assert_fraction(
        acquire_shots(sequence, 100, readout={"false_rydberg": 0.05}).bits.ravel(), 0.05
    )


def test_light_shift_jitter_is_independent_per_site():
    """The mean light shift cancels the detuning, so a π pulse on each atom measures the jitter."""
    light_shift = {"pattern": [1, 1], "envelope_mhz": [-4.0] * 4}
    sequence = build_square_pulse([(-25, 0), (25, 0)], 1.0, 0.5, 4.0, light_shifts=[light_shift])
    bits = acquire_shots(sequence, 1500, noise={"light_shift_jitter": 0.2}).bits
    probability = quad(
        lambda x: norm.pdf(x, scale=0.8) * compute_rabi_excitation(1.0, 0.5, x), -6, 6
    )[0]
    assert_fraction(bits, probability)
    assert_fraction(bits.all(axis=1), probability**2)
