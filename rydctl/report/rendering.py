"""Rendering of a `Description` and its panels to HTML with the Jinja templates."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from rydctl import __version__
from rydctl.common.display import escape_control_characters
from rydctl.report.description import Description

if TYPE_CHECKING:
    import jinja2

    from rydctl.report.panels import Panel


type PanelsByHeading = dict[str, list[Panel]]
"""The panels of a page, grouped by section heading in display order."""


def render_page(
    description: Description,
    panels: PanelsByHeading,
    template_name: str = "page.html",
    *,
    is_live: bool = False,
) -> str:
    """Return the HTML of `template_name`. With `is_live`, the page polls for updates."""
    context = {
        "description": description,
        "panels": panels,
        "is_live": is_live,
        "version": __version__,
    }
    return _get_template_environment().get_template(template_name).render(context)


@cache
def _get_template_environment() -> jinja2.Environment:
    """Return the cached Jinja environment.

    It escapes HTML and control characters in every value that a template does not mark `safe`.
    """
    import jinja2

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        finalize=lambda value: (
            value if hasattr(value, "__html__") else escape_control_characters(str(value))
        ),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
