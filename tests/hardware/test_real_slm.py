"""Tests of masks on a simulated non-ideal SLM that shares no code with the library's model."""

import numpy as np
import pytest
from PIL import Image

import rydctl
from rydctl import InputError

NOMINAL_OPTICS = rydctl.Optics(
    pixels=(256, 192), pixel_pitch_um=50.0, offset_um=(45.0, 30.0), beam_waist_mm=3
)
SPOTS_UM = np.array([(0, 0), (5, 0), (10, 0), (0, 5), (5, 10), (-7, 3), (12, -8), (-4, -9.0)])
WEIGHTS = np.array([1, 0.5, 0.8, 0.2, 1, 0, 0.65, 0.35])
BEAM_CENTER_PX = (140.0, 88.0)
# Pixel coordinates in the SLM plane, relative to the beam centre.
U_UM = np.tile((np.arange(256) - BEAM_CENTER_PX[0]) * 50.0, (192, 1))
V_UM = np.tile((np.arange(192) - BEAM_CENTER_PX[1])[:, None] * 50.0, (1, 256))
# Astigmatism and coma.
ABERRATION_RAD = (
    3 * (U_UM**2 - V_UM**2) / 4e3**2
    + 2.5 * U_UM * (U_UM**2 + V_UM**2) / 4e3**3
    + 2 * U_UM * V_UM / 4e3**2
)


def compute_phase_delay(levels):
    """Return the SLM's nonlinear phase response to the grey `levels`, in rad."""
    return 2.3 * np.pi * (np.asarray(levels) / 255) ** 1.7


def simulate_intensities(phases, spots_um=SPOTS_UM, aberration=ABERRATION_RAD):
    """Return the focal-plane intensity at each of `spots_um` for the SLM `phases`."""
    field = np.exp(-(U_UM**2 + V_UM**2) / 3e3**2 + 1j * (phases + aberration))
    plane_waves = (
        np.exp(-2j * np.pi * (U_UM * x + V_UM * y) / 1.064e4) for x, y in np.add(spots_um, (45, 30))
    )
    return np.array(
        [abs((field * plane_wave).sum() / abs(field).sum()) ** 2 for plane_wave in plane_waves]
    )


def compute_max_weight_error(intensities):
    """Return the largest deviation of the normalised `intensities` from `WEIGHTS`."""
    return abs(intensities * (WEIGHTS @ WEIGHTS) / (intensities @ WEIGHTS) - WEIGHTS).max()


@pytest.fixture
def measured_optics(tmp_path):
    levels = np.linspace(0, 255, 52)
    np.savetxt(
        tmp_path / "lut.csv",
        np.c_[levels, compute_phase_delay(levels)],
        delimiter=",",
        header="level,phase_rad",
        comments="",
    )
    gray_levels = np.round(-ABERRATION_RAD / (2 * np.pi) * 256) % 256
    Image.fromarray(gray_levels.astype(np.uint8)).save(tmp_path / "flat.bmp")
    (tmp_path / "optics.toml").write_text(
        "pixels = [256, 192]\npixel_pitch_um = 50.0\noffset_um = [45.0, 30.0]\n"
        "beam_waist_mm = 3.0\nbeam_centre_px = [140, 88]\n"
        'lookup_table = "lut.csv"\nwavefront_file = "flat.bmp"\n[tweezers]'
    )
    return rydctl.Optics.load(tmp_path / "optics.toml")


def test_make_mask_accuracy_requires_lookup_table_wavefront_and_beam_center(measured_optics):
    def compute_error(optics):
        mask = rydctl.make_mask(SPOTS_UM, WEIGHTS, optics)
        return abs(
            simulate_intensities(compute_phase_delay(mask.levels)) / mask.unit_intensity - WEIGHTS
        ).max()

    assert compute_error(measured_optics.for_tweezers()) < 0.005
    for key in ("lookup_table", "wavefront_file", "beam_centre_px"):
        assert compute_error(measured_optics.replace(**{key: None})) > 0.005, key


def test_float_phase_masks_match_target_weights_without_applying_lookup_table(
    measured_optics, tmp_path, run_cli
):
    assert (
        compute_max_weight_error(
            simulate_intensities(rydctl.make_mask(SPOTS_UM, WEIGHTS, measured_optics).phase_rad)
        )
        < 0.005
    )
    rydctl.SequenceBuilder("cs60", SPOTS_UM).build().save(tmp_path / "seq.json")
    flags = "--to", "slm", "--optics", tmp_path / "optics.toml", "--floats"
    assert run_cli("export", tmp_path / "seq.json", *flags, "-o", tmp_path / "masks").exit_code == 0
    intensities = simulate_intensities(np.load(tmp_path / "masks/tweezers.npy"))
    assert np.ptp(intensities) < 0.01 * intensities.max()


def test_make_mask_matches_weights_with_decreasing_lookup_table_and_wavefront_in_rad(tmp_path):
    np.save(tmp_path / "flat.npy", -ABERRATION_RAD)
    table = [(level, -compute_phase_delay(level)) for level in range(10, 256, 5)]
    optics = NOMINAL_OPTICS.replace(
        lookup_table=table, wavefront_file=tmp_path / "flat.npy", beam_centre_px=BEAM_CENTER_PX
    )
    levels = rydctl.make_mask(SPOTS_UM, WEIGHTS, optics).levels
    assert levels.min() >= 10
    assert compute_max_weight_error(simulate_intensities(-compute_phase_delay(levels))) < 0.005


def test_refine_mask_corrects_weight_error_from_unmodeled_vignetting_and_aberration(
    measured_optics, tmp_path
):
    def measure_intensities(mask):
        vignetting = 1 - 0.012 * SPOTS_UM[:, 0] + 0.008 * SPOTS_UM[:, 1]
        return (
            3e-4
            * vignetting
            * simulate_intensities(
                compute_phase_delay(mask.levels), aberration=1.1 * ABERRATION_RAD
            )
        )

    initial_mask = rydctl.make_mask(SPOTS_UM, WEIGHTS, measured_optics)
    refined_mask = rydctl.refine_mask(initial_mask, measure_intensities(initial_mask))
    assert compute_max_weight_error(measure_intensities(initial_mask)) > 0.05
    assert compute_max_weight_error(measure_intensities(refined_mask)) < 0.01
    refined_mask.optics.save(tmp_path / "refined.json")
    reloaded_mask = rydctl.make_mask(
        SPOTS_UM, WEIGHTS, rydctl.Optics.load(tmp_path / "refined.json")
    )
    assert np.array_equal(reloaded_mask.levels, refined_mask.levels)
    with pytest.raises(InputError, match=r"Spot 6 .*factor of 3\b.*order"):
        rydctl.refine_mask(initial_mask, np.roll(measure_intensities(initial_mask), 1) + 1e-7)


def test_align_optics_recovers_affine_map():
    true_transform, true_origin_um = np.array([[-1.03, 0.1], [0.08, 0.97]]), np.array([42.0, 33.0])
    mask = rydctl.make_mask(SPOTS_UM, np.ones(8), NOMINAL_OPTICS)
    spots = np.linalg.solve(
        true_transform, (SPOTS_UM + NOMINAL_OPTICS.offset_um - true_origin_um).T
    ).T
    spots += np.random.default_rng(1).normal(0, 0.02, spots.shape)
    fitted_optics = rydctl.align_optics(mask, spots)
    assert np.array(fitted_optics.transform) == pytest.approx(true_transform, abs=0.005)
    assert fitted_optics.offset_um == pytest.approx(true_origin_um, abs=0.03)
    with pytest.raises(InputError, match=r"spots_um: spot 0 .* 4\.8 µm.* 0\.564 µm"):
        rydctl.align_optics(mask, spots[[1, 0, *range(2, 8)]])
    with pytest.raises(InputError, match=" 4 non-collinear spots"):
        rydctl.align_optics(mask, spots[:, [0, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lookup_table": [(0, 0), (255, 360)]}, r"lookup_table span 360\b.*2π"),
        ({"lookup_table": [(0, 0), (255, 1)]}, r"lookup_table span 1\b.*2π"),
        ({"lookup_table": [(0, 0), (1023, 6.3)]}, "lookup_table .* 0 to 255.*bit_depth"),
        ({"lookup_table": [(0, 0), (99, 3), (199, 6), (255, 1)]}, "lookup_table .*level 199"),
        ({"beam_centre_px": (300, 10)}, r"beam_centre_px .*\(300\.0, 10\.0\).*\(256, 192\)"),
        ({"wavefront_file": "missing.png"}, r"wavefront_file .*missing\.png"),
        ({"wavefront_file": "transposed.npy"}, r"transposed\.npy .*\(256, 192\).* 192 rows of 256"),
        ({"wavefront_file": "grey.npy"}, r"grey\.npy.*grey_sense"),
    ],
)
def test_make_mask_rejects_invalid_slm_calibration(changes, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("transposed.npy", ABERRATION_RAD.T)
    np.save("grey.npy", U_UM % 256)
    with pytest.raises(InputError, match=message):
        rydctl.make_mask(SPOTS_UM, WEIGHTS, NOMINAL_OPTICS.replace(**changes))


TRUE_TRANSFORM = np.array([[-1.03, 0.1], [0.08, 0.97]])
TRUE_ORIGIN_UM = np.array([42.0, 33.0])


@pytest.mark.parametrize(("bit_depth", "levels_per_cycle"), [(8, 256), (8, 214), (10, 1024)])
@pytest.mark.parametrize(("sense", "sign"), [("more_delay", 1), ("less_delay", -1)])
def test_masks_align_with_atoms_for_each_grey_sense(
    tmp_path, sense, sign, bit_depth, levels_per_cycle
):
    """The flatness image holds the grey levels that cancel this SLM's aberration."""
    flatness_levels = (
        np.round(-sign * ABERRATION_RAD / (2 * np.pi) * levels_per_cycle) % levels_per_cycle
    )
    Image.fromarray(flatness_levels.astype(np.uint8 if bit_depth == 8 else np.uint16)).save(
        tmp_path / "flat.png"
    )
    fields = {
        "bit_depth": bit_depth,
        "full_turn_level": levels_per_cycle,
        "wavefront_file": tmp_path / "flat.png",
    }
    fields |= {"beam_centre_px": BEAM_CENTER_PX, "tweezers": {}, "channels": [{}]}
    optics = NOMINAL_OPTICS.replace(grey_sense=sense, **fields)

    def compute_error(mask, focal_um):
        intensities = simulate_intensities(
            sign * 2 * np.pi * mask.levels / levels_per_cycle, focal_um - (45, 30)
        )
        return abs(intensities / mask.unit_intensity - mask.weights).max()

    initial_mask = rydctl.make_mask(SPOTS_UM, np.ones(8), optics)
    assert compute_error(initial_mask, SPOTS_UM + NOMINAL_OPTICS.offset_um) < 0.01
    inverted_optics = NOMINAL_OPTICS.replace(
        grey_sense="less_delay" if sign > 0 else "more_delay", **fields
    )
    assert (
        compute_error(
            rydctl.make_mask(SPOTS_UM, np.ones(8), inverted_optics),
            SPOTS_UM + NOMINAL_OPTICS.offset_um,
        )
        > 0.9
    )

    camera_spots_um = np.linalg.solve(
        TRUE_TRANSFORM, (SPOTS_UM + NOMINAL_OPTICS.offset_um - TRUE_ORIGIN_UM).T
    ).T
    builder = rydctl.SequenceBuilder("cs60", SPOTS_UM, patterns=[WEIGHTS])
    masks = rydctl.make_masks(builder.build(), rydctl.align_optics(initial_mask, camera_spots_um))
    for mask in (masks.tweezers, masks.light_shifts[0]):
        assert compute_error(mask, SPOTS_UM @ TRUE_TRANSFORM.T + TRUE_ORIGIN_UM) < 0.01


def test_align_optics_also_aligns_slm_with_different_transform(tmp_path):
    mirror = np.diag([-1.0, 1.0])
    optics = NOMINAL_OPTICS.replace(channels=[{"transform": mirror.tolist()}])
    camera_spots_um = 1.02 * SPOTS_UM[:, ::-1] + (3, -1)
    np.savetxt(tmp_path / "spots.csv", camera_spots_um[:, ::-1] / 1e3, header="y_mm x_mm")
    with pytest.warns(rydctl.RydctlWarning, match="different transform or offset_um"):
        aligned_optics = rydctl.align_optics(
            rydctl.make_mask(SPOTS_UM, np.ones(8), optics), tmp_path / "spots.csv"
        )
    focal_points_um = aligned_optics.for_channel(0).focal_points_um(camera_spots_um)[:, :2]
    assert focal_points_um == pytest.approx(SPOTS_UM @ mirror + (45, 30))


def test_refine_mask_updates_only_slms_that_inherit_spot_gains(tmp_path):
    channel_gains = ((0, 0, 0, 1.1),)
    optics = NOMINAL_OPTICS.replace(tweezers={}, channels=[{"spot_gains": channel_gains}])
    counts = [980, 1040, 1010, 930, 1000, 1100, 950, 990]
    (tmp_path / "counts.csv").write_text(
        "spot,counts\n"
        + "".join(f"{spot_index},{count}\n" for spot_index, count in enumerate(counts))
    )
    initial_mask = rydctl.make_mask(SPOTS_UM, np.ones(8), optics)
    mask = rydctl.refine_mask(initial_mask, tmp_path / "counts.csv")
    assert mask.optics == rydctl.refine_mask(initial_mask, counts).optics
    masks = rydctl.make_masks(rydctl.SequenceBuilder("cs60", SPOTS_UM).build(), mask.optics)
    assert np.array_equal(masks.tweezers.levels, mask.levels)
    assert mask.optics.for_channel(0).spot_gains == channel_gains
    (tmp_path / "counts.csv").write_text(
        "spot,counts\n" + "".join(f"{spot_index},\n" for spot_index in range(1, 9))
    )
    with pytest.raises(InputError, match=r"counts\.csv.*\['spot', 'counts'\].*intensity"):
        rydctl.refine_mask(initial_mask, tmp_path / "counts.csv")
    (tmp_path / "counts.csv").write_text("power (dB)\n" + "30.1\n" * 8)
    with pytest.raises(InputError, match=r"counts\.csv.*'power \(dB\)'.*linear"):
        rydctl.refine_mask(initial_mask, tmp_path / "counts.csv")


def test_decreasing_lookup_table_warns_without_grey_sense_and_rejects_more_delay(tmp_path):
    flatness_levels = np.round(ABERRATION_RAD / (2 * np.pi) * 256) % 256
    Image.fromarray(flatness_levels.astype(np.uint8)).save(tmp_path / "flat.png")
    optics = NOMINAL_OPTICS.replace(
        lookup_table=[(0, 0), (255, -2 * np.pi * 255 / 256)],
        wavefront_file=tmp_path / "flat.png",
        beam_centre_px=BEAM_CENTER_PX,
    )
    with pytest.warns(rydctl.RydctlWarning, match=r'flat\.png.*grey_sense = "less_delay"'):
        levels = rydctl.make_mask(SPOTS_UM, WEIGHTS, optics).levels
    assert (
        compute_max_weight_error(
            simulate_intensities(-2 * np.pi * levels / 256, aberration=-ABERRATION_RAD)
        )
        < 0.005
    )
    levels = rydctl.make_mask(SPOTS_UM, WEIGHTS, optics.replace(grey_sense="less_delay")).levels
    assert compute_max_weight_error(simulate_intensities(-2 * np.pi * levels / 256)) < 0.005
    with pytest.raises(InputError, match=r"grey_sense .*more_delay.*lookup_table .*-6\.26 rad"):
        optics.replace(grey_sense="more_delay")


def test_make_mask_warns_about_or_rejects_flatness_image_with_mismatched_level_range(tmp_path):
    Image.fromarray((U_UM % 1024).astype(np.uint16)).save(tmp_path / "flat.png")
    optics = NOMINAL_OPTICS.replace(bit_depth=10, wavefront_file=tmp_path / "flat.png")
    with pytest.warns(rydctl.RydctlWarning, match=r"flat\.png.* 16 bits.* 65,536"):
        rydctl.make_mask(SPOTS_UM, WEIGHTS, optics)
    with pytest.raises(InputError, match=r"flat\.png.* 0 to 1022.*2π"):
        rydctl.make_mask(SPOTS_UM, WEIGHTS, optics.replace(bit_depth=8, grey_sense="less_delay"))


def test_make_mask_rejects_8_bit_flatness_image_for_10_bit_slm(tmp_path):
    Image.fromarray((U_UM % 256).astype(np.uint8)).save(tmp_path / "flat.png")
    fields = {"bit_depth": 10, "grey_sense": "more_delay", "wavefront_file": tmp_path / "flat.png"}
    with pytest.raises(InputError, match=r"flat\.png has 8 bits"):
        rydctl.make_mask(SPOTS_UM, WEIGHTS, NOMINAL_OPTICS.replace(**fields))


def test_float_wavefront_image_is_read_as_levels_only_with_wavefront_turn_level(tmp_path):
    levels = ABERRATION_RAD / (2 * np.pi) * 200 % 200
    Image.fromarray(levels.astype(np.float32)).save(tmp_path / "flat.tif")
    optics = NOMINAL_OPTICS.replace(
        wavefront_file=tmp_path / "flat.tif", beam_centre_px=BEAM_CENTER_PX
    )
    mask = rydctl.make_mask(SPOTS_UM, WEIGHTS, optics.replace(wavefront_turn_level=200))
    assert (
        compute_max_weight_error(
            simulate_intensities(2 * np.pi * mask.levels / 256, aberration=-ABERRATION_RAD)
        )
        < 0.005
    )
    with pytest.warns(
        rydctl.RydctlWarning, match=r"flat\.tif.* 200\b.* rad\b.*wavefront_turn_level"
    ):
        rydctl.make_mask(SPOTS_UM, WEIGHTS, optics)


def test_optics_replace_propagates_to_slms_that_inherit_field():
    optics = NOMINAL_OPTICS.replace(tweezers={"wavelength_nm": 850}, channels=[{}])
    changed_optics = optics.replace(grey_sense="less_delay", wavelength_nm=900)
    per_slm_optics = changed_optics.for_tweezers(), changed_optics.for_channel(0)
    assert [(slm_optics.grey_sign, slm_optics.wavelength_nm) for slm_optics in per_slm_optics] == [
        (-1, 850),
        (-1, 900),
    ]


def test_grey_sense_is_loaded_from_version_3_and_unset_in_version_2(repository_root):
    optics = rydctl.Optics.load(repository_root / "tests/samples/formats/optics-v3.toml")
    assert (optics.grey_sign, optics.for_tweezers().grey_sign) == (-1, 1)
    version_2_optics = rydctl.Optics.load(repository_root / "tests/samples/formats/optics-v2.toml")
    assert version_2_optics.grey_sense is None
