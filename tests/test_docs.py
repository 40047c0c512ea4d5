"""Checks of the manual: its Python blocks, `rydctl` shell commands, links and API coverage."""

import re
import shlex
from pathlib import Path

import pytest

import rydctl

REPOSITORY_ROOT = Path(__file__).parent.parent
MANUAL_PAGES = sorted((REPOSITORY_ROOT / "docs").glob("*.md"))
PAGES = [REPOSITORY_ROOT / "README.md", REPOSITORY_ROOT / "CHANGELOG.md", *MANUAL_PAGES]
CODE_BLOCK_PATTERN = re.compile(
    r"^(<!-- not run -->\n+)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL
)


def iter_examples(page):
    """Yield ("python", source), ("sh", arguments) and the tutorial's ("text", output), in order."""
    for skip_marker, language, text in CODE_BLOCK_PATTERN.findall(page.read_text("utf-8")):
        if not skip_marker and (
            language == "python" or (language, page.stem) == ("text", "tutorial")
        ):
            yield language, text
        elif language == "sh" and not skip_marker:
            lines = (shlex.split(line, True) for line in text.replace("\\\n", " ").splitlines())
            yield from ((language, tokens[1:]) for tokens in lines if tokens[:1] == ["rydctl"])


NUMBER_PATTERN = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?)(?: ± ([\d.]+))?")

# The tuner's result differs between machines, by more than a dry run's standard error.
MACHINE_RELATIVE_TOLERANCE = 0.01


def is_matching_line(documented_line, actual_line):
    """Return whether the words match up to any "...", and the numbers agree within shot noise."""
    if documented_line.endswith("..."):
        documented_line = documented_line.removesuffix("...")
        actual_line = " ".join(actual_line.split()[: len(documented_line.split())])
    if (
        NUMBER_PATTERN.sub("#", documented_line).split()
        != NUMBER_PATTERN.sub("#", actual_line).split()
    ):
        return False
    for (expected, error), (actual, _) in zip(
        NUMBER_PATTERN.findall(documented_line), NUMBER_PATTERN.findall(actual_line), strict=True
    ):
        expected, actual = float(expected.replace(",", "")), float(actual.replace(",", ""))
        tolerance = 0.15 * abs(expected)
        if error:
            tolerance = 4 * float(error) + MACHINE_RELATIVE_TOLERANCE * abs(expected)
        if abs(actual - expected) > tolerance:
            return False
    return True


@pytest.mark.filterwarnings("ignore::rydctl.RydctlWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(iter_examples(page))], ids=lambda page: page.name
)
def test_manual_examples_succeed_and_match_documented_output(
    page, run_cli, start_server, example_directory, capsys
):
    namespace, addresses, stdout = {"__name__": "example"}, {}, None
    for language, example in iter_examples(page):
        if language == "python":
            exec(compile(example, page.name, "exec"), namespace)
            stdout = capsys.readouterr().out
        elif language == "text":
            for documented_line in example.splitlines() if stdout is not None else ():
                has_match = any(
                    is_matching_line(documented_line, actual_line)
                    for actual_line in stdout.splitlines()
                )
                assert has_match, f"{documented_line}\nmatches no line of the output:\n{stdout}"
        elif example[0] == "serve":
            # Start the server in a subprocess, on a free port instead of the documented one.
            *options, flag, address = example[1:]
            assert flag == "--bind"
            addresses[address] = start_server(*options, working_directory=example_directory).address
        else:
            assert all(
                argument in addresses for argument in example if argument.startswith("tcp://")
            )
            cli_result = run_cli(*(addresses.get(argument, argument) for argument in example))
            assert cli_result.exit_code == 0, f"rydctl {shlex.join(example)}\n{cli_result.stderr}"
            stdout = cli_result.stdout


def collect_anchors(page):
    headings = re.findall(
        r"^#+ (.*)", CODE_BLOCK_PATTERN.sub("", page.read_text("utf-8")), re.MULTILINE
    )
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_documentation_links_resolve_to_existing_files_and_anchors(page):
    for link in re.findall(
        r"\]\((?!https?:)([^)\s]+)\)", CODE_BLOCK_PATTERN.sub("", page.read_text("utf-8"))
    ):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in collect_anchors(target), link


def test_readme_lists_all_manual_pages():
    readme = (REPOSITORY_ROOT / "README.md").read_text("utf-8")
    unlisted = [page.name for page in MANUAL_PAGES if f"docs/{page.name}" not in readme]
    # The site's table of contents, and its copies of CHANGELOG.md and README.md.
    assert unlisted == ["changelog.md", "index.md", "overview.md"]


def test_api_page_lists_all_public_names():
    page = (REPOSITORY_ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in rydctl.__all__ if f"`{name}`" not in page] == []
