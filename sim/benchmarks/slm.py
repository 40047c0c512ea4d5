"""Measure the accuracy, efficiency and computation time of SLM masks.

python sim/benchmarks/slm.py [--quick]
"""

import argparse
import time

import numpy as np

import rydctl

# Fewer, larger pixels make the masks faster to compute.
QUICK_OPTICS = {"pixels": (256, 256), "pixel_pitch_um": 50.0, "offset_um": (45.0, 45.0)}


def build_grid(column_count, row_count, spacing_um):
    """Return the positions in µm of a rectangular grid centred on the origin."""
    points = spacing_um * np.indices((column_count, row_count)).reshape(2, -1).T
    return points - points.mean(axis=0)


def build_patterns():
    """Return the test patterns by name, each as (positions in µm, weights)."""
    rng = np.random.default_rng(5)
    return {
        "2 spots at 1:1.2": (build_grid(2, 1, 4.0), np.array([1 / 1.2, 1.0])),
        "line of 7": (build_grid(7, 1, 4.0), np.linspace(0.1, 1.0, 7)),
        "5 x 3 grid at 1:100": (build_grid(5, 3, 4.0), np.where(np.arange(15) % 2, 1.0, 0.01)),
        "zero weights": (build_grid(5, 3, 3.0), np.arange(15) % 3 / 2),
        "15 scattered spots": (build_grid(5, 3, 5.0) + rng.uniform(-1, 1, (15, 2)), rng.random(15)),
        "100 spots": (build_grid(10, 10, 4.0), rng.random(100)),
    }


def compute_fourier_sum(levels, optics, positions_um):
    """Return the intensity at each of `positions_um` for the mask with grey `levels`.

    It evaluates the formula of docs/slm.md per pixel in double precision, without rydctl's code.
    """
    row_count, column_count = levels.shape
    v, u = np.indices(levels.shape) - np.reshape([row_count - 1, column_count - 1], (2, 1, 1)) / 2
    u, v = u * optics.pixel_pitch_um, v * optics.pixel_pitch_um
    wavelength_um = optics.wavelength_nm / 1e3
    focal_length_um = optics.focal_length_mm * 1e3
    beam_amplitude = np.exp(-(u**2 + v**2) / (optics.beam_waist_mm * 1e3) ** 2)
    phase_rad = 2 * np.pi * levels.astype(float) / (optics.full_turn_level or 2**optics.bit_depth)
    sinc_scale_per_um = (
        optics.pixel_pitch_um * np.sqrt(optics.fill_factor or 0) / (wavelength_um * focal_length_um)
    )
    intensities = []
    for position in positions_um:
        x, y = np.array(optics.transform) @ position[:2] + optics.offset_um
        z = position[2] if len(position) == 3 else 0.0
        path_difference_um = (u * x + v * y) / focal_length_um + z * (u**2 + v**2) / (
            2 * focal_length_um**2
        )
        field = (
            beam_amplitude
            * np.exp(1j * (phase_rad - 2 * np.pi * path_difference_um / wavelength_um))
        ).sum() / beam_amplitude.sum()
        intensities.append(
            abs(field * np.sinc(sinc_scale_per_um * x) * np.sinc(sinc_scale_per_um * y)) ** 2
        )
    return np.array(intensities)


def compute_max_error(intensities, weights):
    """Return the maximum intensity error, with each pattern normalised to its brightest spot."""
    return np.abs(intensities / intensities.max() - weights / np.max(weights)).max()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use 256 x 256 pixels")
    optics = rydctl.Optics(**(QUICK_OPTICS if parser.parse_args(arguments).quick else {}))
    print(f"{optics.pixels[0]} x {optics.pixels[1]} pixels, {optics.bit_depth} bits\n")
    print("| Pattern | Worst error | Efficiency | Seconds | CPU seconds |\n|---|---|---|---|---|")
    make_mask = rydctl.make_mask  # Trigger the lazy import before any timing.
    for name, (positions, weights) in build_patterns().items():
        wall_start_s = time.perf_counter()
        cpu_start_s = time.process_time()
        mask = make_mask(positions, weights, optics)
        wall_time_s = time.perf_counter() - wall_start_s
        cpu_time_s = time.process_time() - cpu_start_s
        intensities = compute_fourier_sum(mask.levels, optics, positions)
        error = compute_max_error(intensities, weights)
        print(
            f"| {name} | {error:.3%} | {intensities.sum():.0%} | {wall_time_s:.2f} | "
            f"{cpu_time_s:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
