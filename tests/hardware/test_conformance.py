"""Tests that `check_driver` passes correct drivers and diagnoses each injected error."""

import math
import sys
from dataclasses import replace

import numpy as np
import pytest

import rydctl
from rydctl.remote.conformance_sequences import ProbeFactory, compute_isolated_atom_excitation

TWO_PI = 2 * math.pi


class ErrorInjectingLab(rydctl.VirtualLab):
    """A virtual lab that applies a function to each named driver input, or to the readout."""

    def __init__(self, lab, **transforms):
        super().__init__(lab)
        self.apply_transform = lambda name, value: transforms.get(name, lambda value: value)(value)

    def load_tweezers(self, positions_um, mask):
        super().load_tweezers(self.apply_transform("positions", positions_um), mask)

    def load_light_shift(self, channel, pattern, mask):
        arguments = (
            self.apply_transform("channel", channel),
            self.apply_transform("pattern", pattern),
            mask,
        )
        super().load_light_shift(*arguments)

    def load_waveforms(self, *waveforms):
        names = ("times", "rabi", "detuning", "envelopes")
        super().load_waveforms(*map(self.apply_transform, names, waveforms, strict=True))

    def load_phase(self, phase_rad):
        super().load_phase(self.apply_transform("phase", phase_rad))

    def acquire(self, shots):
        return self.apply_transform("readout", super().acquire(shots))


def make_stale_transform():
    """Return a function that always returns the first value passed to it."""
    received_values = []
    return lambda value: received_values.append(value) or received_values[0]


def reverse_columns(shots):
    return rydctl.Shots(shots.bits[:, ::-1], shots.filled[:, ::-1])


def swap_two_columns(shots):
    return rydctl.Shots(shots.bits[:, [0, 3, 2, 1]], shots.filled[:, [0, 3, 2, 1]])


# Case name: (transforms, name of the failing check, expected text in its message).
INJECTED_ERRORS = {
    "negated phase": ({"phase": lambda phase: -phase}, "phase", "wrong sign"),
    "phase in degrees": ({"phase": np.radians}, "phase", "radians"),
    "reversed bits": ({"readout": reverse_columns}, "bit order", "columns (1, 3)"),
    "reversed tweezers": (
        {"positions": lambda positions: positions[::-1]},
        "bit order",
        "columns (1, 3)",
    ),
    "two columns swapped": ({"readout": swap_two_columns}, "light shift 0", "order is wrong"),
    "reversed first image": (
        {"readout": lambda shots: replace(shots, filled=shots.filled[:, ::-1])},
        "order of the first image",
        "different order",
    ),
    "reversed pattern": (
        {"pattern": lambda pattern: pattern[::-1]},
        "light shift 0",
        "order is wrong",
    ),
    "bright is 1": (
        {"readout": lambda shots: replace(shots, bits=1 - shots.bits)},
        "brightness",
        "inverted",
    ),
    "dark is filled": (
        {"readout": lambda shots: rydctl.Shots(1 - shots.bits, ~shots.filled)},
        "brightness",
        "inverted",
    ),
    "detuning sign": ({"detuning": np.negative}, "detuning sign and distances", "wrong sign"),
    "detuning and light-shift signs": (
        {"detuning": np.negative, "envelopes": np.negative},
        "detuning sign and distances",
        "wrong sign",
    ),
    "light-shift sign": ({"envelopes": np.negative}, "light shift 0", "wrong sign"),
    "channel 1 sign": (
        {"envelopes": lambda envelopes: envelopes * [[1], [-1]]},
        "light shift 1",
        "sign",
    ),
    "Ω times 2π": ({"rabi": lambda rabi: rabi * TWO_PI}, "Rabi units", "2π"),
    "Ω over 2π": ({"rabi": lambda rabi: rabi / TWO_PI}, "Rabi units", "2π"),
    "Ω doubled": ({"rabi": lambda rabi: rabi * 2}, "Rabi units", "fits about"),
    "Ω halved": ({"rabi": lambda rabi: rabi / 2}, "Rabi units", "fits about 0."),
    "µs as ns": ({"times": lambda times: times / 1000}, "Rabi units", "times in µs"),
    "δ times 2π": ({"detuning": lambda detuning: detuning * TWO_PI}, "detuning units", "2π"),
    "δ over 2π": ({"detuning": lambda detuning: detuning / TWO_PI}, "detuning units", "2π"),
    "δ doubled": ({"detuning": lambda detuning: detuning * 2}, "detuning units", "fits about"),
    "shift times 2π": (
        {"envelopes": lambda envelopes: envelopes * TWO_PI},
        "light shift 0",
        "wrong magnitude",
    ),
    "shift over 2π": (
        {"envelopes": lambda envelopes: envelopes / TWO_PI},
        "light shift 0",
        "wrong units",
    ),
    "distances too large": (
        {"positions": lambda positions: positions * 1.5},
        "detuning sign and distances",
        "weaker",
    ),
    "distances too small": (
        {"positions": lambda positions: positions * 0.7},
        "detuning sign and distances",
        "stronger",
    ),
    "stale tweezers": (
        {"positions": make_stale_transform()},
        "detuning sign and distances",
        "load_tweezers",
    ),
    "zero mask": ({"pattern": np.zeros_like}, "light shift 0", "is ignored"),
    "uniform mask": ({"pattern": np.ones_like}, "light shift 0", "mask is ignored"),
    "stale mask": ({"pattern": make_stale_transform()}, "light shift 0", "previous mask"),
    "channel ignored": ({"channel": lambda _: 0}, "light shift 1", "is ignored"),
    "amplitudes": ({"pattern": np.square}, "light shift 0", "not an amplitude"),
    "driver exception": ({"readout": lambda _: 1 / 0}, "brightness", "ZeroDivisionError"),
}


@pytest.fixture(scope="module")
def realistic_lab(repository_root):
    return rydctl.Lab.load(repository_root / "sim/labs/realistic.toml")


def get_failures(findings):
    return [finding for finding in findings if finding.passed is False]


@pytest.mark.parametrize("name", INJECTED_ERRORS)
def test_check_driver_diagnoses_injected_error_despite_noise(realistic_lab, name):
    transforms, expected_check, expected_text = INJECTED_ERRORS[name]
    driver = ErrorInjectingLab(realistic_lab.replace(optics=None, camera=None), **transforms)
    (failure,) = get_failures(rydctl.check_driver(driver, seed=1))
    assert failure.check == expected_check
    assert expected_text in failure.message


@pytest.mark.parametrize(
    ("transform", "expected_check"),
    [
        (lambda frames: replace(frames, images=frames.images[..., ::-1, :]), "brightness"),
        (lambda frames: replace(frames, images=1000 - frames.images.astype(int)), "brightness"),
        (lambda frames: replace(frames, images=frames.images[:, ::-1]), "Rabi units"),
        (lambda frames: replace(frames, sites_px=frames.sites_px[::-1]), "bit order"),
    ],
    ids=["rows flipped", "intensity inverted", "images swapped", "sites reversed"],
)
def test_check_driver_diagnoses_camera_frame_error(realistic_lab, transform, expected_check):
    driver = ErrorInjectingLab(realistic_lab.replace(optics=None), readout=transform)
    assert [failure.check for failure in get_failures(rydctl.check_driver(driver, seed=1))] == [
        expected_check
    ]


@pytest.mark.parametrize("name", ["ideal", "miscalibrated", "realistic"])
def test_check_driver_reports_all_checks_passed_for_example_labs(repository_root, name):
    findings = rydctl.check_driver(
        rydctl.VirtualLab(repository_root / f"sim/labs/{name}.toml"), seed=2
    )
    assert [finding.passed for finding in findings] == [True] * 9


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("cs60-3d", {}),
        ("aquila", {}),
        ("AnalogDevice", {}),
        ("WeightedAnalogDevice", {}),
        ("cs60", {"traps_um": {"lattice": "square", "spacing_um": 5, "rows": 8, "columns": 8}}),
        (
            "AnalogDevice",
            {"traps_um": {"lattice": "triangular", "spacing_um": 5, "rows": 7, "columns": 7}},
        ),
        ("cs60", {"max_rabi_mhz": 0.7}),
        ("cs60", {"max_slew_mhz_per_us": 5, "min_step_ns": 100, "min_duration_us": 1}),
    ],
)
def test_check_driver_reports_all_checks_passed_for_simulators_of_other_devices(name, limits):
    simulator = rydctl.Simulator(rydctl.load_device(name).replace(**limits))
    assert all(finding.passed for finding in rydctl.check_driver(simulator, seed=3))


@pytest.mark.parametrize("name", ["cs60", "aquila"])
@pytest.mark.parametrize("ratio", [0, 0.6, -1.2])
def test_isolated_atom_excitation_matches_simulation(name, ratio):
    probes = ProbeFactory(rydctl.load_device(name))
    pulse = probes.build_pulse(0.5, detuning_mhz := ratio * probes.rabi_mhz)
    simulated_excitation = rydctl.simulate(pulse).excitations.mean()
    # The residual van der Waals shift between the simulated atoms is up to Ω/30.
    assert compute_isolated_atom_excitation(pulse, 1.0, detuning_mhz) == pytest.approx(
        simulated_excitation, abs=0.03
    )


def test_check_driver_enters_safe_state_before_and_after_checks(counting_driver):
    assert get_failures(rydctl.check_driver(counting_driver))
    assert counting_driver.calls[0] == counting_driver.calls[-1] == "safe"


def test_conformance_command_reports_all_checks_passed_for_stub_driver(start_server, run_cli):
    address = start_server("--driver", "drivers.stub:StubDriver").address
    result = run_cli("conformance", "--backend", address, "--shots", 200, "--json").json
    assert result["passed"]
    assert len(result["findings"]) == 9


@pytest.fixture
def write_lab_module(tmp_path, monkeypatch):
    """Change to `tmp_path`, and yield a function that writes my_lab.py there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield lambda source: (tmp_path / "my_lab.py").write_text(source, "utf-8")
    sys.modules.pop("my_lab", None)


def test_conformance_command_exits_with_1_on_failed_check(
    run_cli, repository_root, write_lab_module
):
    stub_source = (repository_root / "drivers/stub.py").read_text("utf-8")
    stub_source = stub_source.replace('Path(__file__).with_name("device.toml")', '"cs60"')
    write_lab_module(stub_source.replace("detuning_mhz.tolist()", "(-detuning_mhz).tolist()"))
    result = run_cli("conformance", "--driver", "my_lab:StubDriver", "--shots", 200)
    assert result.exit_code == 1
    assert "FAILED  detuning sign and distances: The detuning has the wrong sign" in result.stdout
    assert "not run bit order" in result.stdout


@pytest.mark.parametrize(
    ("source", "driver_name", "message"),
    [
        ("", "my_lab", "'my_lab'. Use MODULE:CLASS"),
        ("", "no_lab:Lab", "No module named 'no_lab'"),
        ("import my_camera", "my_lab.py:Lab", "'my_camera' (my_lab.py:1)"),
        ("", "elsewhere/my_lab.py:Lab", "FileNotFoundError"),
        ("def (", "my_lab:Lab", "SyntaxError"),
        ("class Lab: pass", "my_lab:Lab", "subclass of rydctl.Driver named Lab"),
        (
            "import rydctl\nclass Lab(rydctl.Driver): pass",
            "my_lab:Lab",
            "implement acquire, go_safe",
        ),
        ("from rydctl import VirtualLab", "my_lab:VirtualLab", "VirtualLab() failed: TypeError"),
    ],
)
def test_serve_command_reports_driver_load_error(
    run_cli, write_lab_module, source, driver_name, message
):
    write_lab_module(source)
    result = run_cli("serve", "--driver", driver_name, "--bind", "tcp://127.0.0.1:0")
    assert result.exit_code == 2
    assert message in result.stderr


def test_conformance_command_rejects_module_name_collision(run_cli, write_lab_module, tmp_path):
    (tmp_path / "signal.py").write_text("", "utf-8")
    result = run_cli("conformance", "--driver", "signal.py:Lab")
    assert result.exit_code == 2
    assert "already named signal" in result.stderr


def test_check_driver_rejects_negative_seed_before_calling_driver(counting_driver):
    with pytest.raises(rydctl.InputError, match=r"seed .*-1"):
        rydctl.check_driver(counting_driver, seed=-1)
    assert not counting_driver.calls


@pytest.mark.parametrize(("command", "flag"), [("serve", "--lab"), ("conformance", "--backend")])
def test_serve_and_conformance_commands_require_driver_lab_or_backend_flag(run_cli, command, flag):
    result = run_cli(command)
    assert result.exit_code == 2
    assert "either" in result.stderr
    assert "--driver" in result.stderr
    assert flag in result.stderr


@pytest.mark.parametrize("is_row_major", [True, False])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_check_driver_detects_camera_raster_order_from_any_corner(is_row_major, signs):
    class RasterOrderLab(rydctl.VirtualLab):
        def load_tweezers(self, positions_um, mask):
            self.order = np.lexsort((positions_um * signs).T[:: 1 if is_row_major else -1])
            super().load_tweezers(positions_um, mask)

        def acquire(self, shots):
            acquired_shots = super().acquire(shots)
            return rydctl.Shots(
                acquired_shots.bits[:, self.order], acquired_shots.filled[:, self.order]
            )

    (failure,) = get_failures(
        rydctl.check_driver(RasterOrderLab(rydctl.Lab(device="cs60")), seed=1)
    )
    assert "order" in failure.message


@pytest.mark.parametrize("grid_um", [3, 4, 5, 7])
def test_check_driver_reports_no_failures_for_device_with_coarse_grid(grid_um):
    lab = rydctl.Lab(device=rydctl.load_device("cs60").replace(grid_um=grid_um))
    assert get_failures(rydctl.check_driver(rydctl.VirtualLab(lab), seed=1)) == []
