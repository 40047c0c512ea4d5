import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rydctl import InputError, LimitError, Optics, make_mask, make_masks
from rydctl.hardware.slm import hologram
from rydctl.hardware.slm.hologram import compute_focal_image, compute_intensities

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "sim" / "benchmarks" / "slm.py"))
compute_fourier_sum = BENCHMARK["compute_fourier_sum"]
compute_max_error = BENCHMARK["compute_max_error"]
build_grid = BENCHMARK["build_grid"]
PATTERNS = BENCHMARK["build_patterns"]()
SMALL_OPTICS = Optics(**BENCHMARK["QUICK_OPTICS"])
THREE_SPOTS = np.array([[0.0, 0.0], [5.3, 1.1], [-2.2, 7.7]]), np.array([1.0, 0.1, 0.55])


def compute_mask_error(positions, weights, optics):
    levels = make_mask(positions, weights, optics).levels
    return compute_max_error(compute_fourier_sum(levels, optics, positions), weights)


@pytest.mark.parametrize("name", PATTERNS)
def test_make_mask_error_is_below_half_percent_after_quantization(name):
    positions, weights = PATTERNS[name]
    mask = make_mask(positions, weights, SMALL_OPTICS)
    intensities = compute_fourier_sum(mask.levels, SMALL_OPTICS, positions)
    assert compute_max_error(intensities, weights) < 0.005
    assert intensities.sum() > 0.75
    np.testing.assert_allclose(intensities / mask.unit_intensity, mask.achieved, atol=1e-4)


def test_make_mask_rejects_unrefined_gerchberg_saxton_result(monkeypatch):
    monkeypatch.setattr(hologram, "_MAX_NEWTON_STEP_COUNT", 0)
    with pytest.raises(LimitError, match=r"atom '\d+'.*tolerance\D*0\.5%"):
        make_mask(*PATTERNS["5 x 3 grid at 1:100"], SMALL_OPTICS)


def test_make_mask_meets_tolerance_for_spots_between_fft_grid_points():
    grid_step_um = SMALL_OPTICS.field_um / SMALL_OPTICS.pixels[0]
    positions = grid_step_um * np.array([[0.5, 0.5], [7.5, 0.0], [0.0, 9.25]]) - 45 % grid_step_um
    assert compute_mask_error(positions, np.array([1.0, 0.1, 0.1]), SMALL_OPTICS) < 0.002


def test_make_mask_cancels_crosstalk_at_zero_weight_neighbor():
    wide_spot_optics = SMALL_OPTICS.replace(
        beam_waist_mm=SMALL_OPTICS.beam_waist_mm * SMALL_OPTICS.spot_waist_um / 1.5
    )
    pair_positions = np.array([[0.0, 0.0], [2.0, 0.0]])
    single_spot_intensities = compute_intensities(
        make_mask(pair_positions[:1], [1.0], wide_spot_optics).levels,
        wide_spot_optics,
        pair_positions,
    )
    assert single_spot_intensities[1] / single_spot_intensities[0] == pytest.approx(
        np.exp(-2 * (2 / 1.5) ** 2), rel=0.02
    )
    assert compute_mask_error(pair_positions, np.array([1.0, 0.0]), wide_spot_optics) < 0.001


def test_make_mask_rejects_unresolvable_atoms():
    with pytest.raises(LimitError, match=r"spacing\D*0\.05 µm.*waist\D*0\.968 µm"):
        make_mask(build_grid(3, 1, 0.05), [1.0, 0.0, 1.0], SMALL_OPTICS)


def test_make_mask_corrects_quantization_error_for_256_spots():
    assert make_mask(build_grid(16, 16, 4.0), np.ones(256), SMALL_OPTICS).error < 0.003


def test_make_mask_reports_atom_that_exceeds_tolerance():
    coarse_optics = SMALL_OPTICS.replace(
        pixels=(64, 64), pixel_pitch_um=60.0, beam_waist_mm=2.0, bit_depth=2
    )
    coarse_optics = coarse_optics.replace(tolerance=0.001)
    with pytest.raises(LimitError, match=r"tolerance\D*0\.1%.*pixels") as error_info:
        make_mask(build_grid(3, 3, 8.0), np.ones(9), coarse_optics, labels=list("abcdefghi"))
    assert repr(error_info.value.atoms[0]) in str(error_info.value)


@pytest.mark.parametrize(
    "changes",
    [
        {"pixels": (300, 200)},
        {"transform": ((0.1, 1.2), (0.9, 0.0)), "offset_um": (-30.0, 50.0)},
        {"fill_factor": 0.93},
        {"full_turn_level": 171},
        {"bit_depth": 6},
        {"bit_depth": 10},
        {"bit_depth": 16},
        {"wavelength_nm": 780.0, "focal_length_mm": 18.0},
    ],
)
def test_make_mask_matches_shape_level_range_and_weights_for_each_optics_setting(changes):
    optics = SMALL_OPTICS.replace(**changes)
    levels = make_mask(*THREE_SPOTS, optics).levels
    assert levels.shape == optics.pixels[::-1]
    assert levels.max() == pytest.approx(optics.levels_per_turn - 1, rel=0.001)
    assert (
        compute_max_error(compute_fourier_sum(levels, optics, THREE_SPOTS[0]), THREE_SPOTS[1])
        < 0.003
    )


def test_blazed_grating_deflects_beam_towards_increasing_phase_delay():
    # A phase delay that increases along +x deflects the beam towards +x, as a prism does.
    optics = SMALL_OPTICS.replace(offset_um=(SMALL_OPTICS.field_um / 8, 0.0))
    levels = make_mask([[0.0, 0.0]], [1.0], optics).levels.astype(int)
    assert np.mean(np.diff(levels, axis=1) % 256) == pytest.approx(256 / 8, abs=0.01)
    image = compute_focal_image(levels, optics, np.arange(-1.0, 4.0), np.arange(-2.0, 1.0))
    assert image[2, 1] == image.max() == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize("transform", [((-1, 0), (0, 2)), ((0, 1), (-2, 0)), ((1, 0.3), (0, 1))])
def test_compute_focal_image_matches_fourier_sum(transform):
    optics = SMALL_OPTICS.replace(transform=transform, fill_factor=0.9)
    levels, (x, y) = make_mask(*THREE_SPOTS, optics).levels, THREE_SPOTS[0].T
    expected = compute_fourier_sum(
        levels, optics, np.array([(grid_x, grid_y) for grid_y in y[:2] for grid_x in x])
    )
    np.testing.assert_allclose(
        compute_focal_image(levels, optics, x, y[:2]).ravel(), expected, atol=1e-5
    )


def test_make_mask_matches_target_weights_in_each_plane_of_3d_array():
    positions = np.array([[0.0, 0.0, -6.0], [4.0, 0.0, 0.0], [0.0, 0.0, 5.0], [0.0, 5.0, 9.0]])
    assert compute_mask_error(positions, np.array([1.0, 0.3, 0.0, 0.7]), SMALL_OPTICS) < 0.003


def test_make_mask_produces_zero_spot_intensity_for_zero_weights():
    mask = make_mask(THREE_SPOTS[0], np.zeros(3), SMALL_OPTICS)
    assert compute_fourier_sum(mask.levels, SMALL_OPTICS, THREE_SPOTS[0]).max() < 1e-6


def test_make_mask_preserves_scale_of_small_weights():
    np.testing.assert_allclose(
        make_mask(THREE_SPOTS[0], THREE_SPOTS[1] / 50, SMALL_OPTICS).achieved * 50,
        THREE_SPOTS[1],
        atol=0.005,
    )


def test_make_mask_is_deterministic():
    np.testing.assert_array_equal(*(make_mask(*THREE_SPOTS, SMALL_OPTICS).levels for _ in range(2)))


@given(st.lists(st.sampled_from([0.0, 1e-4, 0.01, 0.5, 1.0]), max_size=8), st.floats(3.0, 8.0))
def test_make_mask_meets_tolerance_for_arbitrary_weights_on_regular_grid(weights, spacing_um):
    positions = build_grid(3, 3, spacing_um)[: len(weights) + 1]
    mask = make_mask(positions, [1.0, *weights], SMALL_OPTICS)
    assert mask.error < 0.003


def test_make_masks_uses_per_slm_optics_of_example_file(repository_root, untuned_sequence):
    optics = Optics.load(repository_root / "drivers" / "optics.toml")
    assert optics.for_tweezers().pixels == optics.for_channel(1).pixels == (1272, 1024)
    masks = make_masks(untuned_sequence, optics)
    assert masks.tweezers.optics.wavelength_nm == 935
    assert [mask.optics.transform[0][0] for mask in masks.light_shifts] == [1, -1]
    mask, target_weights = masks.light_shifts[1], np.array(untuned_sequence.light_shifts[1].pattern)
    assert (
        compute_max_error(
            compute_fourier_sum(mask.levels, mask.optics, mask.positions_um), target_weights
        )
        < 0.005
    )


def test_make_mask_with_default_optics_meets_tolerance_at_cs60_field_boundary():
    corners = np.array([[-200.0, 0.0], [-200.0, 200.0], [200.0, -200.0], [200.0, 200.0]])
    assert make_mask(corners, np.ones(4), Optics()).error < 0.005


@pytest.mark.parametrize(
    ("positions", "weights", "message"),
    [
        ([[-44.0, -43.0]], [1.0], r"'0'.* 2\.24 µm.*zero_order_clearance_um\D*10\b"),
        ([[70.0, 0.0]], [1.0], r"'0'.* 115 µm.* 106\.4 µm"),
        ([[0.0, 0.0, 300.0]], [1.0], r"'0'.* 150 µm.* 106\.4 µm"),
        ([[0.0, 0.0]], [np.nan], "weights .*nan"),
        ([[0.0, 0.0]], [-0.1], r"weights .*-0\.1"),
        ([[0.0, np.inf]], [1.0], "positions_um .*finite"),
        ([[0.0, 0.0]], [1.0, 1.0], r"positions_um .*\(1, 2\).*weights .*\(2,\)"),
        ([], [], r"positions_um .*\(0,\).*weights .*\(0,\)"),
        ([[0.0, 0.0], [1.0]], [1.0, 1.0], "positions_um .*numeric arrays"),
    ],
)
def test_make_mask_rejects_invalid_positions_and_weights(positions, weights, message):
    with pytest.raises(InputError, match=message):
        make_mask(positions, weights, SMALL_OPTICS)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"full_turn_level": 300}, "full_turn_level .*300.* 256 .*bit_depth = 8"),
        (
            {"transform": ((1, 2), (2, 4))},
            r"transform \(\(1\.0, 2\.0\), \(2\.0, 4\.0\)\).*singular",
        ),
        ({"beam_waist_mm": 0.0035}, r"beam_waist_mm .*0\.0035"),
        ({"beam_waist_mm": 0.1, "pixel_pitch_um": 200.0}, r"beam_waist_mm .*0\.1\b.* 200 µm"),
        ({"wavelength_nm": float("nan")}, "wavelength_nm .*nan"),
        ({"tweezers": {"channels": [{}]}}, "tweezers .*channels .*nested"),
        ({"channels": [{"bit_depth": 17}]}, r"channels\[0\]\.bit_depth .*17.* 16"),
    ],
)
def test_optics_rejects_invalid_fields(fields, message):
    with pytest.raises(InputError, match=message):
        Optics(**fields)


def test_optics_loads_format_version_1(repository_root):
    optics = Optics.load(repository_root / "tests" / "samples" / "formats" / "optics-v1.toml")
    assert (optics.for_channel(0).bit_depth, optics.for_tweezers().bit_depth) == (10, 8)
    assert Optics.from_data(optics.model_dump(mode="json")) == optics


@pytest.mark.slow
def test_slm_benchmark_prints_result_row_for_100_spots(capsys):
    BENCHMARK["main"](["--quick"])
    assert "| 100 spots | 0." in capsys.readouterr().out
