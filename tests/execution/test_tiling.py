"""Tiling: copies of a layout respect the device's limits, and their shots are split in order."""

import numpy as np
import pytest
from cloud_fakes import AQUILA, build_two_atom_sequence

import rydctl
from rydctl.execution.tiling import iter_tiling_offsets, split_tiled_shots, tile_sequence

PAIR_POSITIONS_UM = np.array([[3.0, 1.0], [12.0, 1.0]])


def compute_tiled_positions(offsets):
    return (offsets[:, None] + PAIR_POSITIONS_UM).reshape(-1, 2)


def test_tilings_span_field_of_view_in_descending_copy_count():
    tilings = list(iter_tiling_offsets(PAIR_POSITIONS_UM, AQUILA))
    copy_counts = [len(offsets) for offsets in tilings]
    assert copy_counts == sorted(copy_counts, reverse=True)
    assert (copy_counts[0], copy_counts[-1]) == (12, 2)
    positions_um = compute_tiled_positions(tilings[0])
    assert positions_um.max(axis=0) == pytest.approx([37.5, 38])
    assert positions_um.min(axis=0) == pytest.approx([-37.5, -38])
    assert all(np.allclose(100 * offsets, np.round(100 * offsets)) for offsets in tilings)


@pytest.mark.parametrize(("max_atoms", "copy_count"), [(3, 0), (4, 2), (9, 4)])
def test_tiling_limits_copy_count_to_fit_max_atoms(max_atoms, copy_count):
    tilings = iter_tiling_offsets(PAIR_POSITIONS_UM, AQUILA.replace(max_atoms=max_atoms))
    assert max(map(len, tilings), default=0) == copy_count


def test_tiling_limits_copy_count_to_fit_max_total_light_shift():
    [channel] = AQUILA.channels
    limited_channel = channel.replace(max_total_shift_mhz=6.5 * channel.max_shift_mhz)
    assert (
        max(
            map(
                len,
                iter_tiling_offsets(PAIR_POSITIONS_UM, AQUILA.replace(channels=[limited_channel])),
            )
        )
        == 3
    )


def test_tiling_enforces_max_radius_and_yields_no_offsets_for_unbounded_field():
    unbounded_device = AQUILA.replace(field_of_view_um=None)
    assert list(iter_tiling_offsets(PAIR_POSITIONS_UM, unbounded_device)) == []
    positions_um = compute_tiled_positions(
        next(iter_tiling_offsets(PAIR_POSITIONS_UM, unbounded_device.replace(max_radius_um=50)))
    )
    assert 49.8 < np.hypot(*positions_um.T).max() <= 50


def test_tiling_limits_row_count_to_satisfy_min_row_spacing():
    tilings = iter_tiling_offsets(PAIR_POSITIONS_UM, AQUILA.replace(min_row_spacing_um=38))
    assert max(len(np.unique(offsets[:, 1])) for offsets in tilings) == 3


def test_tiling_repeats_layout_and_light_shift_pattern_and_splits_shots_per_copy():
    shift = rydctl.LightShift(pattern=[0, 1], envelope_mhz=[0, -1, 0])
    tiled_sequence = tile_sequence(
        build_two_atom_sequence(AQUILA).replace(light_shifts=[shift]), np.array([[0, -30], [0, 30]])
    )
    assert tiled_sequence.positions_um == ((0, -30), (9, -30), (0, 30), (9, 30))
    assert tiled_sequence.light_shifts[0].pattern == (0, 1, 0, 1)
    shots = split_tiled_shots(rydctl.Shots([[0, 1, 1, 1]], [[True, True, False, True]]), 2)
    assert (shots.bits.tolist(), shots.filled.tolist()) == ([[0, 1], [1, 1]], [[1, 1], [0, 1]])
