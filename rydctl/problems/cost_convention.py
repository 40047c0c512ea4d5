"""The cost convention of a QUBO or Ising source: sense, offset, scale and variable type."""

from typing import Any, Literal, NamedTuple

import numpy as np

from rydctl.common.arrays import Floats, Ints
from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.numbers import parse_numbers
from rydctl.problems.problem import QUADRATIC_KINDS, ProblemKind

Couplings = Literal["once", "twice"]
_VARIABLE_NOUNS = {"qubo": "bits", "ising": "spins"}


class CostConvention(NamedTuple):
    """The interpretation of a source's terms: cost = scale × (offset + terms).

    A field is None if it is unspecified.
    """

    maximise: bool | None = None
    couplings: Couplings | None = None
    """How often the value that is listed for a pair counts in the cost."""
    offset: float | None = None
    scale: float | None = None
    variables: str | None = None
    """The problem kind in which the terms are written: "qubo" for bits, "ising" for spins."""

    def get_specified_fields(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def list_quadratic_only_fields(self) -> list[str]:
        """Return the specified fields whose values are invalid for Max-Cut and MIS problems."""
        neutral_values = {"offset": 0, "scale": 1, "maximise": True}
        return [
            name
            for name, value in self.get_specified_fields().items()
            if value != neutral_values.get(name)
        ]

    def merge_with_defaults(self, defaults: CostConvention, warnings: list[str]) -> CostConvention:
        """Return this convention with its unspecified fields taken from `defaults`.

        A message is appended to `warnings` for each field on which the two conflict.
        """
        for name, value in self.get_specified_fields().items():
            if (default_value := getattr(defaults, name)) not in (None, value):
                warnings.append(
                    f"The source specifies {name} = {default_value}, which is overridden by "
                    f"{name} = {value}. Remove the override if it is unintended."
                )
        return defaults._replace(**self.get_specified_fields())

    def describe_cost(self, problem_kind: ProblemKind) -> str:
        """Return the objective sense and the cost formula as text."""
        variables = self.variables or problem_kind
        symbol = "x" if variables == "qubo" else "s"
        formula = f"Σ w_j {symbol}_j + Σ w_jk {symbol}_j {symbol}_k"
        formula = f"{self.offset:.12g} + {formula}" if self.offset else formula
        formula = formula if self.scale in (None, 1) else f"{self.scale:.12g} × ({formula})"
        sense = "maximise" if self.maximise else "minimise"
        description = f"{sense} {formula} over {_VARIABLE_NOUNS[variables]}"
        if variables != problem_kind:
            description += f", rewritten in {_VARIABLE_NOUNS[problem_kind]} with the same costs"
        return description

    def transform_terms(
        self,
        problem_kind: ProblemKind,
        linear: Floats,
        first_indices: Ints,
        second_indices: Ints,
        pair_weights: Floats,
    ) -> tuple[float, Floats, Floats]:
        """Return the offset, linear terms and couplings in the variables of `problem_kind`.

        All three are multiplied by `scale`. `linear` has shape (vertices,), and the other arrays
        have shape (edges,). The returned arrays have the shapes of `linear` and `pair_weights`.
        """
        offset = self.offset or 0.0
        if self.variables not in (None, problem_kind):
            # Substitute source variable = `factor` × target variable + `shift`, from s = 2x − 1.
            factor, shift = (2.0, -1.0) if problem_kind == "qubo" else (0.5, 0.5)
            degrees = sum(
                np.bincount(endpoints, pair_weights, len(linear))
                for endpoints in (first_indices, second_indices)
            )
            offset += shift * linear.sum() + shift**2 * pair_weights.sum()
            linear = factor * (linear + shift * degrees)
            pair_weights = factor**2 * pair_weights
        scale = 1.0 if self.scale is None else self.scale
        return float(scale * offset), scale * linear, scale * pair_weights


def build_user_convention(
    problem_kind: ProblemKind,
    should_maximize: bool | None,
    couplings: Couplings | None,
    offset: float | None,
) -> CostConvention:
    """Validate the user's `maximise`, `couplings` and `offset`, and return their convention."""
    if should_maximize not in (None, True, False):
        raise InputError(f"maximise is {format_excerpt(should_maximize)}. Pass True or False.")
    if couplings not in (None, "once", "twice"):
        raise InputError(f"couplings is {format_excerpt(couplings)}. Pass 'once' or 'twice'.")
    if offset is not None:
        offset = float(parse_numbers([offset], lambda _: "The offset")[0])
    convention = CostConvention(
        None if should_maximize is None else bool(should_maximize), couplings, offset
    )
    if problem_kind not in QUADRATIC_KINDS and convention.get_specified_fields():
        raise InputError(
            f"The option {min(convention.get_specified_fields())} applies only to qubo and ising "
            f"problems, not to {problem_kind}. Omit it."
        )
    return convention
