"""Reproduce Goswami, Mukherjee, Ott and Schmelcher (arXiv:2308.07798) on similar random graphs.

Writes figures, summary.md and summary.json. Results are cached, so an interrupted run resumes.
"""

import argparse
import json
import sys
from pathlib import Path

from paper import annealing, noise, scaling, showcase, table_one
from paper.study import Study

import rydctl

SECTION_MODULES = (table_one, showcase, scaling, noise, annealing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("paper-results"), help="the output directory"
    )
    parser.add_argument("--quick", action="store_true", help="fewer graphs, sizes and runs")
    parser.add_argument(
        "--largest",
        type=int,
        default=15,
        choices=range(5, 16),
        metavar="N",
        help="use graphs of at most N vertices, from 5 to 15",
    )
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    options = parser.parse_args()
    study = Study(
        output_directory=options.out,
        is_quick=options.quick,
        max_vertex_count=options.largest,
        scheduler=options.scheduler,
    )
    sections = {
        module.__name__.removeprefix("paper."): module.reproduce_section(study)
        for module in SECTION_MODULES
    }
    text = "\n".join(section.to_markdown() for section in sections.values())
    rows = {name: section.rows for name, section in sections.items()}
    (study.output_directory / "summary.md").write_text(text, encoding="utf-8")
    (study.output_directory / "summary.json").write_text(
        json.dumps(rows, indent=1), encoding="utf-8"
    )
    sys.stdout.reconfigure(errors="backslashreplace")
    print(f"{text}\nFigures and tables are in {study.output_directory}")


if __name__ == "__main__":
    try:
        main()
    except rydctl.RydctlError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run the same command to resume.")
