"""Sphinx configuration for `make docs`. The pages are Markdown, and are readable unrendered."""

import inspect
import re
from pathlib import Path

import rydctl

DOCS_DIRECTORY = Path(__file__).parent
ROOT_PAGES = {"overview": "README.md", "changelog": "CHANGELOG.md"}
"""The pages whose source is a file in the repository root."""

project = "rydctl"
release = rydctl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"rydctl {release}"
html_show_copyright = False
html_show_search_summary = False  # Browsers cannot fetch search excerpts from file:// URLs.
default_role = "code"
highlight_language = "none"
smartquotes = False  # Smart quotes would convert the -- of a flag to a dash.
myst_heading_anchors = 3
# The built-in style parses all but the last name of "energy, ratio, fidelity: ..." as a type.
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"


def build_reference_page():
    """Return a page that documents every public name under the heading of its row in api.md."""
    tables = (DOCS_DIRECTORY / "api.md").read_text("utf-8")
    groups = re.findall(r"^\| (\w[^|]*) \|(.*`.*)", tables, re.MULTILINE)
    groups.append(("Errors", " ".join(re.findall(r"^\| (`\w+`)", tables, re.MULTILINE))))
    blocks = ["# Reference"]
    remaining_names = set(rydctl.__all__)
    for heading, row in groups:
        blocks.append(f"## {heading}")
        for name in re.findall(r"`(\w+)`", row):
            if name in remaining_names:
                remaining_names.remove(name)
                blocks.append(f"```{{eval-rst}}\n{format_autodoc_directive(name)}\n```")
    if remaining_names:
        raise ValueError(f"api.md has no table row for {sorted(remaining_names)}. Add each name.")
    return "\n\n".join(blocks)


def format_autodoc_directive(name):
    if inspect.isclass(getattr(rydctl, name)):
        return f".. autoclass:: rydctl.{name}\n   :members:\n   :inherited-members:"
    return f".. autofunction:: rydctl.{name}"


def format_reference_link(match):
    """Return a cross-reference if the regex `match` is a public name, or else its text."""
    return f"{{py:obj}}`~rydctl.{match[1]}`" if match[1] in rydctl.__all__ else match[0]


def preprocess_page(app, page, source):
    """Generate the pages that derive from other files, and link api.md to the reference."""
    text = source[0]
    if page in ROOT_PAGES:
        text = (
            (DOCS_DIRECTORY.parent / ROOT_PAGES[page]).read_text("utf-8").replace("](docs/", "](")
        )
    elif page == "reference":
        text = build_reference_page()
    elif page == "api":
        text = re.sub(r"`(\w+)`", format_reference_link, text)
    for name, file_name in ROOT_PAGES.items():
        text = re.sub(rf"\]\((\.\./)?{file_name}", f"]({name}.md", text)
    source[0] = text


def should_skip_member(app, object_type, name, member, is_skipped, options):
    """Skip all but rydctl's methods and properties. A class's docstring lists its fields."""
    function = getattr(member, "fget", None) or getattr(member, "__func__", member)
    return is_skipped or not (
        inspect.isfunction(function) and function.__module__.startswith("rydctl")
    )


def setup(app):
    app.connect("source-read", preprocess_page)
    app.connect("autodoc-skip-member", should_skip_member)
