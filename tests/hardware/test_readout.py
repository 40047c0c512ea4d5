import numpy as np
import pytest

from rydctl import BackendError, Camera, Frames, InputError, Shots, shots_from_photons, site_photons

SITES_PX = np.array([[5.3, 6.0], [8.1, 6.4], [15.0, 4.2]])


def render_images(photons, sigma_px=1.1, background=37.0):
    """Return noise-free images, integrated over a 10 by 10 subgrid of each pixel."""
    y, x = (np.mgrid[: 12 * 10, : 21 * 10] + 0.5) / 10 - 0.5
    spots = [
        np.exp(-((x - site_x) ** 2 + (y - site_y) ** 2) / (2 * sigma_px**2))
        for site_x, site_y in SITES_PX
    ]
    spots = np.reshape(spots, (3, 12, 10, 21, 10)).mean(axis=(2, 4)) / (2 * np.pi * sigma_px**2)
    return np.tensordot(photons, spots, 1) + background


def test_site_photons_corrects_overlap_background_and_gain():
    photons = np.array([[[900.0, 80.0, 100.0], [900.0, 0.0, 40.0]]])
    estimated_photons = site_photons(
        Frames(3 * render_images(photons), SITES_PX, 1.1, counts_per_photon=3.0)
    )
    np.testing.assert_allclose(estimated_photons, photons, atol=0.5)


def test_shots_from_photons_classifies_dark_as_rydberg_and_post_selects_shots():
    all_filled, with_vacancy = [100, 100, 100], [100, 0, 100]
    photons = np.array(
        [[all_filled, [0, 100, 100]], [with_vacancy, with_vacancy], [all_filled, [0, 0, 100]]],
        dtype=float,
    )
    shots = shots_from_photons(site_photons(Frames(render_images(photons), SITES_PX, 1.1)), 50)
    assert shots.bits.tolist() == [[1, 0, 0], [0, 1, 0], [1, 1, 0]]
    assert shots.counts() == {"100": 1, "110": 1}


def test_shots_from_photons_accepts_per_site_thresholds():
    shots = shots_from_photons([[[30, 30], [30, 30]]], [20, 40])
    assert (shots.filled.tolist(), shots.bits.tolist()) == ([[True, False]], [[0, 1]])


@pytest.mark.parametrize(
    ("photons", "threshold", "message"),
    [
        ([[[1.0], [np.nan]]], 1, "^photons .*finite"),
        ([[[1.0], [2.0]]], np.nan, "^threshold .*finite"),
        ([[[1.0], [2.0]]], None, "^threshold .*finite"),
        ([[1.0, 2.0]], 1, r"photons .*\(1, 2\).*\(shots, 2, atoms\)"),
        ([[[1.0], [2.0, 3.0]]], 1, "photons .*unequal length"),
        ([[[1.0], [2.0]]], [1, 2], r"threshold .*\(2,\).* 1 atom"),
    ],
)
def test_shots_from_photons_rejects_invalid_input(photons, threshold, message):
    with pytest.raises(BackendError, match=message):
        shots_from_photons(photons, threshold)


@pytest.mark.parametrize(
    ("shape", "sites_px", "sigma_px", "message"),
    [
        ((4, 12, 21), SITES_PX, 1.0, r"images .*\(4, 12, 21\)"),
        (
            (4, 2, 12, 21),
            SITES_PX[:, ::-1],
            1.0,
            r"\[4\.2, 15\.0\].* 21 columns.* 12 rows.*\(column, row\)",
        ),
        ((4, 2, 12, 21), SITES_PX[0], 1.0, r"sites_px .*\(2,\)"),
        ((4, 2, 12, 21), SITES_PX, np.nan, "psf_sigma_px .*nan"),
        ((4, 2, 12, 21), SITES_PX[[0, 0]], 1.0, r" 0 pixels.*psf_sigma_px = 1\b"),
        ((4, 2, 1, 1), [[0.0, 0.0]], 1.0, " 1 by 1 pixels"),
    ],
)
def test_site_photons_rejects_invalid_frames(shape, sites_px, sigma_px, message):
    with pytest.raises(BackendError, match=message):
        site_photons(Frames(np.ones(shape), sites_px, sigma_px))


POSITIONS_UM = [[-3.2, 1.0], [-0.2, 1.0], [9.0, -4.5]]


def test_camera_spot_separation_matches_atom_separation_in_pixels():
    camera, rng = Camera(photons_per_atom=1e4, pixel_um=0.5), np.random.default_rng(0)
    frames = camera.expose(POSITIONS_UM, np.array([[[1, 0, 0], [0, 0, 1]]], dtype=bool), rng)
    first_peak_px, last_peak_px = (
        np.unravel_index(image.argmax(), image.shape) for image in frames.images[0]
    )
    np.testing.assert_allclose(np.subtract(last_peak_px, first_peak_px), (-11, 24.4), atol=1)


def test_camera_variance_is_photon_noise_plus_read_noise():
    camera = Camera(background_photons=4.0, read_noise_photons=3.0, counts_per_photon=5.0)
    dark_frames = camera.expose(
        POSITIONS_UM, np.zeros((200, 2, 3), dtype=bool), np.random.default_rng(1)
    )
    assert dark_frames.images.mean() == pytest.approx(100 + 5 * 4, abs=0.2)
    assert dark_frames.images.var() == pytest.approx(25 * (4 + 9), rel=0.02)


def test_camera_has_detection_errors_only_at_low_photon_count():
    rng = np.random.default_rng(2)
    filled = rng.random((6000, 3)) < 0.9
    true_shots = Shots(~filled | (rng.random((6000, 3)) < [0.1, 0.5, 0.8]), filled)
    bright_shots = Camera(photons_per_atom=200).read(POSITIONS_UM, true_shots, rng)
    assert (bright_shots.bits == true_shots.bits).all()
    assert (bright_shots.filled == filled).all()
    assert bright_shots.photons[:, 0][filled].mean() == pytest.approx(200, rel=0.005)
    dim_shots = Camera(photons_per_atom=12).read(POSITIONS_UM, true_shots, rng)
    assert 0.02 < (dim_shots.bits != true_shots.bits).mean() < 0.2


def test_camera_rejects_oversized_frame():
    with pytest.raises(InputError, match=r"pixel_um = 0\.05.* 8115 by 8115 .*16,777,216"):
        Camera(pixel_um=0.05).expose([[0, 0], [400, 400]], np.ones((1, 2, 2), bool), None)
