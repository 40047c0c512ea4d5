"""Formatting and escaping of values and object summaries for terminals and notebooks."""

import math
from collections.abc import Iterator, Mapping
from html import escape


def escape_control_characters(text: str) -> str:
    """Escape non-printable characters except newline, so a terminal cannot interpret them."""
    return "".join(
        character if character.isprintable() or character == "\n" else repr(character)[1:-1]
        for character in text
    )


def format_count(count: int, noun: str, plural: str = "") -> str:
    """Format `count` with the singular or plural of `noun`: "1 atom", "2,000 shots"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def format_with_error(value: float, error: float) -> str:
    """Format "value ± error" with the decimal places that show two significant digits of `error`.

    An `error` of at most `_RELATIVE_ROUNDING_TOLERANCE` × |`value`| is shown as 0.
    """
    if error <= _RELATIVE_ROUNDING_TOLERANCE * abs(value):
        return f"{value:z.6g} ± 0"
    decimal_places = max(1 - math.floor(math.log10(error)), 0)
    if decimal_places > _MAX_DECIMAL_PLACES:
        return f"{value:z.10g} ± {error:.2g}"
    return f"{value:z.{decimal_places}f} ± {error:.{decimal_places}f}"


_RELATIVE_ROUNDING_TOLERANCE = 1e-12  # A smaller error / |value| is floating-point round-off.
_MAX_DECIMAL_PLACES = 8  # Beyond this, general format is more readable than fixed-point.
_CELL_STYLE = "text-align:left;white-space:nowrap;padding-right:1em"


class SummaryReprMixin:
    """Mixin that derives a one-line repr and an HTML table from `_get_summary_fields`."""

    def _get_summary_fields(self) -> Mapping[str, object]:
        """Return the values to display, by name. Values of None are omitted."""
        raise NotImplementedError

    def _format_summary_fields(self) -> Iterator[tuple[str, str]]:
        """Yield each field's name and its escaped value, truncated to 60 characters."""
        for name, value in self._get_summary_fields().items():
            if value is not None:
                text = escape_control_characters(
                    f"{value:.6g}" if isinstance(value, float) else str(value)
                ).replace("\n", " ")
                yield name, text if len(text) <= 60 else f"{text[:57]}..."

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {', '.join(map('='.join, self._format_summary_fields()))}>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        rows = (
            f"<tr>{_format_html_cell('th', name)}{_format_html_cell('td', text)}</tr>"
            for name, text in self._format_summary_fields()
        )
        title = (
            f'<caption style="{_CELL_STYLE};font-weight:600">rydctl.{type(self).__name__}</caption>'
        )
        # These CSS classes stop MathJax from typesetting a label such as $x$.
        return f'<table class="tex2jax_ignore mathjax_ignore">{title}{"".join(rows)}</table>'


def _format_html_cell(tag: str, text: str) -> str:
    return f'<{tag} style="{_CELL_STYLE};font-weight:400">{escape(text)}</{tag}>'
