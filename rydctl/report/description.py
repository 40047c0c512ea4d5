"""The `Description` of a result, which the terminal summary and all HTML pages render.

`_METRIC_DEFINITIONS` sets each metric's name, shot processing and format. The `*_description`
modules supply the values.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from rydctl.common.display import format_count, format_with_error

if TYPE_CHECKING:
    from rydctl.problems.problem import Problem

ShotProcessing = Literal["raw", "readout-corrected", "repaired", "control", "rest pinned"]
ValueFormat = str | Callable[[Any], str]

# Display text of each `ShotProcessing`, whose own values appear in JSON as `energy_kind`.
PROCESSING_LABELS: dict[ShotProcessing, str] = {
    "raw": "raw",
    "readout-corrected": "SPAM-corrected",
    "repaired": "post-processed",
    "control": "control",
    "rest pinned": "with pinning",
}
# Keys of `Description.solutions`, which the terminal summary and the run list look up.
INTERIM_SOLUTION_LABEL = "Best solution so far"
RAW_SOLUTION_LABEL = "Best solution"
POST_PROCESSED_SOLUTION_LABEL = "Best after post-processing"
# Meaning of bit 0 and bit 1 for each problem type.
BIT_VALUE_LABELS = {
    "maxcut": ("side 0", "side 1"),
    "mis": ("not in the set", "in the set"),
    "qubo": ("set to 0", "set to 1"),
    "ising": ("spin −1", "spin +1"),
}
# Keyed by `LayoutReport.faithful`: whether every ground state encodes an optimal solution.
LAYOUT_STATUS_LABELS: dict[object, str] = {
    True: "faithful",
    False: "NOT faithful",
    None: "unchecked",
}


def format_duration(duration_s: float) -> str:
    """Format `duration_s` as "2 h 5 min", "5 min 3 s" or "3 s"."""
    minutes, seconds = divmod(round(duration_s), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"


@dataclass(frozen=True)
class Quantity:
    """A named metric or setting. Every view formats its value with `str`.

    Attributes:
        value: None if unknown.
        comment: the sample that the value comes from, or other context needed to interpret it.
        error: the standard error. If set, it determines the digits instead of `value_format`.
        processing: how the shots were processed. Metrics that differ in it are never compared.
        value_format: a `str.format` template, or a function from the value to its text.
        key: the JSON key, or "" if there is none.
    """

    name: str
    value: Any
    comment: str = ""
    error: float | None = None
    processing: ShotProcessing | None = None
    value_format: ValueFormat = "{}"
    key: str = ""

    @property
    def label(self) -> str:
        return (
            f"{self.name}, {PROCESSING_LABELS[self.processing]}" if self.processing else self.name
        )

    @property
    def text_with_comment(self) -> str:
        return f"{self}, {self.comment}" if self.comment else str(self)

    def __str__(self) -> str:
        if self.value is None:
            return "-"
        if isinstance(self.value, bool) and self.value_format == "{}":
            return "yes" if self.value else "no"
        if self.error is not None:
            return format_with_error(self.value, self.error)
        return (
            self.value_format.format(self.value)
            if isinstance(self.value_format, str)
            else self.value_format(self.value)
        )


_COST_FORMAT = "{:z.10g}"
_MEAN_FORMAT = "{:z.6g}"
_RATIO_FORMAT = "{:.4f}"
_FIDELITY_FORMAT = "{:.3f}"
# JSON key -> (display name, default processing, format), in the row order of comparison tables.
_METRIC_DEFINITIONS: dict[str, tuple[str, ShotProcessing | None, ValueFormat]] = {
    "best_cost": ("Best cost", "raw", _COST_FORMAT),
    "best_so_far": ("Best cost so far", "raw", _COST_FORMAT),
    "optimum": ("Optimum", None, _COST_FORMAT),
    "energy": ("Energy E", "raw", _MEAN_FORMAT),
    "raw_energy": ("Energy E", "raw", _MEAN_FORMAT),
    "gain": ("Decrease in E", "raw", _MEAN_FORMAT),
    "start_energy": ("Initial E", "raw", _MEAN_FORMAT),
    "latest_energy": ("E of the latest batch", "raw", _MEAN_FORMAT),
    "ratio": ("Ratio R", "raw", _RATIO_FORMAT),
    "fidelity": ("Fidelity F", "raw", _FIDELITY_FORMAT),
    "corrected_ratio": ("Ratio R", "readout-corrected", _RATIO_FORMAT),
    "corrected_fidelity": ("Fidelity F", "readout-corrected", _FIDELITY_FORMAT),
    "start_fidelity": ("Initial F", "raw", _FIDELITY_FORMAT),
    "repaired_cost": ("Best cost", "repaired", _COST_FORMAT),
    "repaired_mean_cost": ("Mean cost", "repaired", _MEAN_FORMAT),
    "repaired_ratio": ("Ratio R", "repaired", _RATIO_FORMAT),
    "control_cost": ("Best cost", "control", _COST_FORMAT),
    "control_mean_cost": ("Mean cost", "control", _MEAN_FORMAT),
    "control_ratio": ("Ratio R", "control", _RATIO_FORMAT),
    "guess_ratio": ("R of random bits", "control", _RATIO_FORMAT),
    "greedy_cost": ("Greedy best cost", "control", _COST_FORMAT),
    "greedy_mean_cost": ("Greedy mean cost", "control", _MEAN_FORMAT),
    "greedy_ratio": ("Greedy ratio R", "control", _RATIO_FORMAT),
    "shots_to_best": ("Shots to best cost", "raw", "{:,}"),
    "control_shots_to_best": ("Shots to best cost", "control", "{}"),
    "chi_square": ("Reduced χ²", None, "{:.2f}"),
    "shots_used": ("Shots", None, "{:,}"),
    "filling": ("Filling fraction", None, "{:.1%}"),
    "seconds_left": ("Remaining time", None, format_duration),
    "elapsed_s": ("Elapsed time", None, format_duration),
    "path": ("Directory", None, "{}"),
    "kind": ("Kind", None, "{}"),
    "state": ("State", None, "{}"),
    "started_at": ("Started", None, lambda text: f"{text[:10]} {text[11:16]} UTC"),
    "problem": ("Problem", None, "{}"),
    "atoms": ("Atoms", None, "{}"),
    "embedding": ("Embedding", None, "{}"),
    "device": ("Device", None, "{}"),
    "duration_us": ("Duration", None, "{:g} µs"),
    "backend": ("Backend", None, "{}"),
    "simulated": ("Simulated", None, "{}"),
    "calibrated": ("Calibrated", None, "{}"),
    "optimizer": ("Optimiser", None, "{}"),
    "improved": ("Sequence changed", None, "{}"),
}


def build_metric(
    key: str,
    value: object,
    comment: str = "",
    error: float | None = None,
    processing: ShotProcessing | None = None,
) -> Quantity:
    """Return a `Quantity` with the name and format that `_METRIC_DEFINITIONS` defines for `key`.

    `processing` overrides the default shot processing of `key`, for example when a calibration
    corrects E.
    """
    name, default_processing, value_format = _METRIC_DEFINITIONS[key]
    return Quantity(
        name, value, comment, error, processing or default_processing, value_format, key
    )


# The label of the uncorrected E, whether its key is "energy" or "raw_energy".
RAW_ENERGY_LABEL = build_metric("raw_energy", None).label


def extract_metric(
    source: object, key: str, comment: str = "", processing: ShotProcessing | None = None
) -> Quantity:
    """Return the attribute `key` of `source` as a metric.

    The standard error is the value's `error` attribute, or else `source.<key>_error` if present.
    """
    value = getattr(source, key)
    if hasattr(value, "error"):
        return build_metric(key, value.value, comment, value.error, processing)
    return build_metric(key, value, comment, getattr(source, f"{key}_error", None), processing)


def build_fidelity_metric(
    key: str, fidelity: float | None, error: float, shot_count: int
) -> Quantity:
    """Return `fidelity`, with the standard error `error`, as the metric named by `key`.

    The metric's comment states how many of the `shot_count` shots were optimal.
    """
    optimal_count = round((fidelity or 0) * shot_count)
    return build_metric(key, fidelity, f"{optimal_count:,} of {shot_count:,} optimal", error)


def describe_ratio_sample(problem: Problem | None, shot_count: int) -> str:
    """Return a comment that R was estimated from `shot_count` post-selected shots."""
    comment = f"from {format_count(shot_count, 'post-selected shot')}"
    if problem is not None and problem.kind == "mis":
        comment += " (non-independent sets score 0)"
    return comment


def drop_null_quantities(*quantities: Quantity) -> list[Quantity]:
    """Return the `quantities` whose value is not None."""
    return [quantity for quantity in quantities if quantity.value is not None]


TableRows = list[list[str | Quantity]]
"""Rows of table cells. The first row is the header."""


@dataclass
class Description:
    """The text and metrics that describe a run, scan, sequence or calibration.

    Attributes:
        subject: one line that identifies the experiment.
        headline: the main result.
        headline_keys: the keys of the metrics that `headline` already states.
        solutions: bitstrings of `problem` by label. The last entry is the best.
        metrics: the primary metrics, displayed first.
        warnings: sentences displayed prominently.
        comments: explanatory sentences.
        sections, tables: secondary metrics, by title.
        settings: the requested options and the final state.
    """

    subject: str
    headline: str
    problem: Problem | None = None
    headline_keys: tuple[str, ...] = ()
    solutions: dict[str, str] = field(default_factory=dict)
    metrics: list[Quantity] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)
    sections: dict[str, list[Quantity]] = field(default_factory=dict)
    tables: dict[str, TableRows] = field(default_factory=dict)
    settings: list[Quantity] = field(default_factory=list)

    @property
    def best_solution(self) -> str | None:
        return next(reversed(self.solutions.values()), None)

    @property
    def quantities_by_key(self) -> dict[str, Quantity]:
        """All quantities that have a JSON key, indexed by that key.

        If a key is repeated, `metrics` takes precedence, then `settings`, then `sections`.
        """
        section_quantities = [
            quantity for section in self.sections.values() for quantity in section
        ]
        return {
            quantity.key: quantity
            for quantity in section_quantities + self.settings + self.metrics
            if quantity.key
        }

    def group_vertices_by_bit(self) -> dict[str, list[str]]:
        """Group the vertex labels by their bit in `best_solution`.

        The keys are the bit names in `BIT_VALUE_LABELS`, such as "side 0". For an MIS, only the
        selected vertices are listed. Return {} if there is no feasible solution.
        """
        if (
            self.problem is None
            or self.best_solution is None
            or not is_feasible_solution(self.problem, self.best_solution)
        ):
            return {}
        problem_type = self.problem.kind
        labeled_bits = list(zip(self.problem.labels, self.best_solution, strict=True))
        return {
            BIT_VALUE_LABELS[problem_type][int(bit)]: [
                label for label, vertex_bit in labeled_bits if vertex_bit == bit
            ]
            for bit in ("1" if problem_type == "mis" else "10")
        }


def is_feasible_solution(problem: Problem, solution: str) -> bool:
    """Return False if `problem` is an MIS and `solution` selects both endpoints of an edge."""
    return problem.kind != "mis" or all(
        solution[j] + solution[k] != "11" for j, k, _ in problem.edges
    )


def build_comparison_table(descriptions_by_name: dict[str, Description]) -> TableRows:
    """Return a table with one column per description and one row per setting or metric label.

    The label includes the shot processing, so raw and corrected values never share a row.
    """
    columns = [
        {quantity.label: quantity for quantity in description.settings + description.metrics}
        for description in descriptions_by_name.values()
    ]
    setting_labels = [
        quantity.label
        for description in descriptions_by_name.values()
        for quantity in description.settings
    ]
    metrics = [
        quantity
        for description in descriptions_by_name.values()
        for quantity in description.metrics
    ]
    key_order = list(_METRIC_DEFINITIONS)
    metrics.sort(
        key=lambda quantity: key_order.index(quantity.key) if quantity.key else len(key_order)
    )
    rows: TableRows = [["", *descriptions_by_name]]
    for label in dict.fromkeys(setting_labels + [quantity.label for quantity in metrics]):
        rows.append([label, *(column.get(label, "-") for column in columns)])
    return rows
