"""Approximate noise sampling for large arrays, which evolves only a few noise realisations."""

import numpy as np
import pytest

import rydctl
from rydctl.sim.hamiltonian import Hamiltonian
from rydctl.sim.sampling import resample_around_vacancies


@pytest.mark.parametrize("detuning_mhz", [3.0, 2.0, 0.0, -3.0])
def test_resample_around_vacancies_includes_excited_neighbor_shift(detuning_mhz):
    """The excited neighbour shifts the resonance by V = +3 MHz in the Rabi formula."""
    interactions = np.array([[0, 50, 0], [50, 0, 3], [0, 3, 0]], dtype=float)
    pi_pulse = Hamiltonian(
        np.array([0, 0.5]), np.ones(2), np.full((2, 3), detuning_mhz), interactions
    )
    bits = np.tile(np.array([1, 0, 1], np.uint8), (150, 1))
    is_present = np.tile([False, True, True], (150, 1))
    resampled = resample_around_vacancies(pi_pulse, bits, is_present, np.random.default_rng(0))
    generalized_rabi_mhz = np.hypot(1, detuning_mhz - 3)
    probability = (np.sin(np.pi * generalized_rabi_mhz * 0.5) / generalized_rabi_mhz) ** 2
    assert resampled.mean(axis=0) == pytest.approx([0, probability, 1], abs=0.1)


def test_mps_dry_run_stratifies_laser_noise_draws():
    """With 16 independent noise realisations, the error of this mean would be about 0.04."""
    half_pi_pulse = rydctl.SequenceBuilder("cs60", [(0, 0), (30, 0)]).pulse(0.25, 1.0).build()
    lab = rydctl.Lab(device="cs60", noise={"rabi_fraction": 0.4})
    for seed in range(3):
        result = rydctl.simulate(half_pi_pulse, lab=lab, engine="mps", noise_draws=16, seed=seed)
        assert result.excitations == pytest.approx([0.5, 0.5], abs=0.005)
