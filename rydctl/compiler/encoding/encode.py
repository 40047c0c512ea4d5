"""Generation of candidate encodings with one atom per vertex."""

import math
from collections.abc import Iterable

import numpy as np

from rydctl.common.arrays import Floats
from rydctl.common.display import format_count
from rydctl.common.errors import InputError
from rydctl.common.progress import ProgressCallback
from rydctl.compiler.encoding.detunings import compute_final_detunings, compute_start_detunings
from rydctl.compiler.encoding.energy_scale import (
    compute_feasible_detuning_fraction,
    select_energy_unit_mhz,
)
from rydctl.compiler.encoding.fixed_positions import (
    TrapPlacer,
    build_layout_from_coordinates,
    warn_about_fixed_positions,
)
from rydctl.compiler.encoding.geometry import project_onto_limits
from rydctl.compiler.encoding.layout import search_layouts
from rydctl.compiler.encoding.rigid import iter_lattice_layouts, scale_layout
from rydctl.compiler.encoding.target import build_target_hamiltonian, compare_encoding
from rydctl.problems.problem import Problem
from rydctl.sequences.bounds import compute_final_scaling_limits
from rydctl.sequences.device import Device
from rydctl.sequences.encoding import Encoding

# If a graph exceeds both this degree and the atom count below, the continuous search seldom
# realises every pair, so lattices are tried first.
_MAX_FREE_SEARCH_DEGREE = 5
# Up to this many atoms, the continuous search runs first at any degree.
_MAX_FREE_SEARCH_ATOM_COUNT = 18


def encode_problem(
    problem: Problem,
    device: Device,
    duration_us: float,
    *,
    energy_scale_mhz: float | None,
    use_paper_encoding: bool,
    approximate: bool,
    max_encoding_count: int,
    rng: np.random.Generator,
    progress: ProgressCallback,
    keep_positions: bool = False,
) -> list[Encoding]:
    """Return the candidate encodings of `problem`, sorted by how well they match the weights.

    The layout search gives at most `max_encoding_count` encodings. If the best has mismatched
    pairs, a lattice encoding without any may be added before them.

    `energy_scale_mhz` is the largest final detuning, or None for the default. `approximate` accepts
    a uniform detuning on a device with no light-shift channel. `keep_positions` uses the problem's
    coordinates unchanged. Raise `InputError` if no encoding fits `device`, and warn if fixed
    positions encode the weights inaccurately.
    """
    target = build_target_hamiltonian(problem)
    lacks_light_shift = not device.channels and np.ptp(target.detunings) > 1e-9
    if lacks_light_shift and not approximate:
        raise InputError(
            f"This problem needs per-atom detunings, but {device.name} has no "
            "light-shift channel. Use a device with one, or accept a uniform detuning with "
            "--approximate (approximate=True in Python)."
        )
    requested_unit_mhz = select_energy_unit_mhz(target, device, duration_us, energy_scale_mhz)
    position_hint = None if problem.coordinates is None else np.array(problem.coordinates)
    max_detuning_mhz = energy_scale_mhz or math.inf
    has_fixed_positions = keep_positions or device.traps_um is not None

    def encode_layouts(layouts: Iterable[tuple[Floats, float] | None]) -> list[Encoding]:
        encodings = []
        for positions, unit_mhz in filter(None, layouts):
            interactions = device.interactions_mhz(positions) / unit_mhz
            final_mhz = unit_mhz * compute_final_detunings(
                target, interactions, use_paper_encoding=use_paper_encoding, rng=rng
            )
            if not device.channels:
                final_mhz = np.full(len(final_mhz), final_mhz.mean())
            detuning_fraction = compute_feasible_detuning_fraction(
                final_mhz, device, duration_us, max_detuning_mhz
            )
            scaled_positions: Floats | None = positions
            if detuning_fraction < 1 and not has_fixed_positions:
                scaled_positions = project_onto_limits(
                    positions * detuning_fraction ** (-1 / 6), device
                )
            elif detuning_fraction < 1 and not target.is_blockade:
                # The couplings fix the detunings, so only the device's hard limits are applied.
                # The duration must allow the sweep to go from -1 to 1.
                scaling_limits = compute_final_scaling_limits(final_mhz, device)
                is_feasible = (
                    scaling_limits.max_factor >= 1
                    and scaling_limits.max_slope_per_us * duration_us >= 2
                )
                scaled_positions = positions if is_feasible else None
                detuning_fraction = 1.0
            if scaled_positions is None:
                continue
            final_mhz = np.round(final_mhz * detuning_fraction, 9)
            start_mhz = compute_start_detunings(
                final_mhz,
                min(unit_mhz, max_detuning_mhz),
                device,
                use_paper_encoding=use_paper_encoding,
            )
            encoding = Encoding(
                positions_um=scaled_positions.tolist(),
                final_detunings_mhz=final_mhz.tolist(),
                start_detunings_mhz=start_mhz.tolist(),
                flipped=np.flatnonzero(target.flip_mask).tolist(),
                approximate=bool(lacks_light_shift),
            )
            encodings.append(encoding)
        return encodings

    def encode_rigid_layout(shapes: Iterable[Floats]) -> list[Encoding]:
        """Encode the first shape that has no mismatched pair and reaches `energy_scale_mhz`."""
        for points in shapes:
            layout = scale_layout(points, target, device, requested_unit_mhz)
            if layout and not (energy_scale_mhz and layout[1] < 0.99 * requested_unit_mhz):
                candidates = encode_layouts([layout])
                if (
                    candidates
                    and not compare_encoding(target, candidates[0], device).mismatch_count
                ):
                    return candidates
        return []

    def search_encodings() -> list[Encoding]:
        layouts = search_layouts(
            target,
            device,
            device.distance_um(requested_unit_mhz),
            position_hint=position_hint,
            use_low_energy_weighting=target.is_blockade or not use_paper_encoding,
            max_layout_count=max_encoding_count,
            rng=rng,
            progress=progress,
        )
        return encode_layouts((positions, requested_unit_mhz) for positions in layouts)

    # Unequal couplings need specific edge lengths, which given coordinates seldom have.
    allows_rigid_layout = (
        target.is_blockade or np.ptp(np.append(target.couplings[target.edge_mask], 1.0)) == 0
    )
    if has_fixed_positions:
        if keep_positions:
            encodings = encode_layouts(
                [build_layout_from_coordinates(problem, target, device, requested_unit_mhz)]
            )
        else:
            placer = TrapPlacer(
                target, device, requested_unit_mhz, duration_us, encode_layouts, rng
            )
            encodings = placer.find_encodings(
                position_hint, bool(allows_rigid_layout), max_encoding_count, progress
            )
        if not encodings:
            min_spacing_um = max(
                [
                    device.min_spacing_um,
                    *(channel.min_spacing_um or 0 for channel in device.channels),
                ]
            )
            raise InputError(
                f"{'At the given coordinates' if keep_positions else 'On the fixed traps'}, the "
                f"atoms are too close for {device.name}: they violate its minimum spacing "
                f"({min_spacing_um:g} µm), or need detunings that it cannot reach in "
                f"{duration_us:g} µs. Increase the spacing or the duration (--duration-us)."
            )
        warn_about_fixed_positions(problem, target, encodings[0], device, duration_us)
        return encodings
    encodings = (
        encode_rigid_layout([position_hint])
        if allows_rigid_layout and position_hint is not None
        else []
    )
    has_high_degree = target.edge_mask.sum(axis=1).max() > _MAX_FREE_SEARCH_DEGREE
    if (
        not encodings
        and allows_rigid_layout
        and has_high_degree
        and problem.size > _MAX_FREE_SEARCH_ATOM_COUNT
    ):
        encodings = encode_rigid_layout(iter_lattice_layouts(target.edge_mask, rng))
    if not encodings:
        encodings = search_encodings()
        if allows_rigid_layout and (
            not encodings or compare_encoding(target, encodings[0], device).mismatch_count
        ):
            encodings = encode_rigid_layout(iter_lattice_layouts(target.edge_mask, rng)) + encodings
    if not encodings:
        raise InputError(
            f"No layout of {format_count(problem.size, 'atom')} was found within the field of view "
            f"and the detuning limits of {device.name} at a minimum spacing of "
            f"{device.min_spacing_um:g} µm. Use a smaller problem or a larger field of view."
        )
    return encodings


def has_matching_couplings(problem: Problem, encoding: Encoding, device: Device) -> bool:
    """Return whether no coupling is frustrated and `encoding` realises every edge and non-edge."""
    target = build_target_hamiltonian(problem)
    is_frustrated = (target.couplings < 0).any()
    return not is_frustrated and not compare_encoding(target, encoding, device).mismatch_count
