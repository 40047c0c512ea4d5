"""`DimodSampler`: conformance to dimod's interface, post-selection and stored runs."""

import subprocess
import sys
import unittest
from pathlib import Path

import dimod
import dimod.testing
import numpy as np
import pytest

import rydctl
from rydctl import InputError, RydctlWarning
from rydctl.workflows.dimod_sampler import DimodSampler

FAST_OPTIONS = {"model_optimizer": "none", "duration_us": 2, "seed": 1}
TWO_VARIABLE_BQM = dimod.BQM({"a": -1, "b": -2}, {("a", "b"): 4}, 0.5, "BINARY")


class UntunedSampler(DimodSampler):
    """Disables tuning, which is too slow for dimod's conformance tests; they pass no options."""

    def sample(self, bqm):
        return super().sample(bqm, num_reads=5, **FAST_OPTIONS)


@pytest.mark.filterwarnings("ignore:The layout")
@dimod.testing.load_sampler_bqm_tests(UntunedSampler)
class TestDimodConformance(unittest.TestCase):
    def test_sampler_implements_dimod_api(self):
        dimod.testing.assert_sampler_api(DimodSampler())


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
@pytest.mark.parametrize("labels", [(1, "1", frozenset([2])), (9, 2, 5), (("a", 0), b"b", 2.5)])
def test_sample_returns_ground_state_in_majority_of_reads(vartype, labels):
    a, b, c = labels
    bqm = dimod.BQM({a: -1.5, b: 0.5, c: 1}, {(a, b): -1, (b, c): 1}, 3, "SPIN")
    bqm.change_vartype(vartype)
    ground_state = dimod.ExactSolver().sample(bqm).first
    samples = DimodSampler().sample(bqm, num_reads=60, **FAST_OPTIONS)
    assert (len(samples), samples.vartype) == (60, bqm.vartype)
    assert samples.first.sample == ground_state.sample
    assert np.mean(samples.record.energy == ground_state.energy) > 0.5
    assert (samples.info["simulated"], samples.info["faithful"]) == (True, True)


def test_sample_reacquires_shots_with_vacancies_and_records_all_shots(tmp_path):
    sampler = DimodSampler(lab=rydctl.Lab(device="cs60", readout={"empty": 0.3}), out=tmp_path)
    samples, repeated_samples = (
        sampler.sample(TWO_VARIABLE_BQM, num_reads=50, **FAST_OPTIONS) for _ in range(2)
    )
    assert len(samples) == 50 < samples.info["shots"]
    runs = map(rydctl.load_run, Path(samples.info["folder"]).iterdir())
    assert sum(len(run.shots) for run in runs) == samples.info["shots"]
    assert np.array_equal(samples.record.sample, repeated_samples.record.sample)


def test_sample_warns_and_returns_fewer_reads_at_low_fill_rate():
    sampler = DimodSampler(lab=rydctl.Lab(device="cs60", readout={"empty": 0.8}))
    with pytest.warns(RydctlWarning, match=r"\d+ of 300 shots.*filled"):
        assert len(sampler.sample(TWO_VARIABLE_BQM, num_reads=30, **FAST_OPTIONS)) < 30


def test_sample_runs_closed_loop_on_remote_backend(start_server, tmp_path):
    address = start_server("--lab", "sim/labs/ideal.toml").address
    sampler = DimodSampler(address, out=tmp_path)
    samples = sampler.sample(TWO_VARIABLE_BQM, num_reads=20, budget_shots=3000, **FAST_OPTIONS)
    tuning_run = rydctl.load_run(Path(samples.info["folder"]) / "tuning")
    assert samples.info["shots"] == len(tuning_run.shots) + 20
    assert (samples.info["backend"], samples.first.energy) == (address, -1.5)


def test_sample_saves_hardware_shots_to_default_directory(tmp_path, monkeypatch):
    class HardwareBackend:
        device = rydctl.load_device("cs60")
        run = rydctl.Simulator().run

    monkeypatch.chdir(tmp_path)
    info = (
        DimodSampler(HardwareBackend()).sample(TWO_VARIABLE_BQM, num_reads=5, **FAST_OPTIONS).info
    )
    assert Path(info["folder"]).parent == Path("runs")
    assert len(rydctl.load_run(Path(info["folder"]) / "reads-1").shots) == 5


@pytest.mark.filterwarnings("ignore:The layout")
def test_sample_qubo_returns_zero_energy_for_zero_biases():
    samples = DimodSampler().sample_qubo({(0, 0): 0, (1, 1): 0}, num_reads=4, **FAST_OPTIONS)
    assert samples.record.energy.tolist() == [0] * 4


def test_sample_warns_about_unknown_argument_and_rejects_invalid_num_reads_or_bqm():
    sampler = DimodSampler()
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning, match="chain_strength"):
        sampler.sample(TWO_VARIABLE_BQM, chain_strength=2, **FAST_OPTIONS)
    with pytest.raises(InputError, match=r"num_reads is 0\b"):
        sampler.sample(TWO_VARIABLE_BQM, num_reads=0)
    with pytest.raises(InputError, match=r"bqm.*dict.*BinaryQuadraticModel"):
        sampler.sample({(0, 1): 1})
    with pytest.raises(InputError, match=r"\b300\b.*cs60.*\b256\b"):
        sampler.sample(dimod.BQM(300, "SPIN"))


def test_sampler_without_dimod_raises_error_with_installation_hint():
    code = (
        "import sys; sys.modules['dimod'] = None\n"
        "from rydctl.workflows.dimod_sampler import DimodSampler; DimodSampler()"
    )
    process = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert process.stderr.strip().endswith("pip install 'rydctl[dimod]'")
