"""Conversion of an Excel worksheet to tab-separated text."""

import datetime
import io
import re
import warnings
from contextlib import closing
from typing import Any

from rydctl.common.errors import InputError
from rydctl.common.messages import format_excerpt
from rydctl.common.text import check_byte_count
from rydctl.problems.reading.source import (
    ReaderInput,
    import_optional_library,
    translate_parser_errors,
)


def read_excel_sheet(source: ReaderInput) -> tuple[str, str]:
    """Return the selected sheet as tab-separated text, and the sheet's name."""
    openpyxl = import_optional_library("openpyxl", "excel")

    def load_workbook(data_only: bool) -> Any:
        return openpyxl.load_workbook(
            io.BytesIO(source.binary_data), read_only=True, data_only=data_only
        )

    with translate_parser_errors("Excel"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns about styles that it would not save.
        with (
            closing(load_workbook(True)) as value_workbook,
            closing(load_workbook(False)) as formula_workbook,
        ):
            for sheet in (*value_workbook.worksheets, *formula_workbook.worksheets):
                sheet.reset_dimensions()  # Some programs store incorrect dimensions.
            sheet_names = [
                sheet.title
                for sheet in formula_workbook.worksheets
                if any(cell is not None for row in sheet.values for cell in row)
            ]
            sheet_name = sheet_names[
                source.select_graph_index(
                    len(sheet_names), f"sheets, {format_excerpt(sheet_names)}"
                )
            ]
            rows = []
            tab_count = 0
            for value_row, formula_row in zip(
                value_workbook[sheet_name].rows, formula_workbook[sheet_name].rows, strict=True
            ):
                rows.append(
                    "\t".join(map(_format_cell, value_row, formula_row, strict=False)).rstrip("\t")
                )
                tab_count = max(tab_count, rows[-1].count("\t"))
                check_byte_count(len(rows) * tab_count, "As text, the sheet")
    return "".join(row + "\t" * (tab_count - row.count("\t")) + "\n" for row in rows), sheet_name


def _format_cell(value_cell: Any, formula_cell: Any) -> str:
    """Return a cell's value as text; reject errors, dates and formulas without a cached value."""
    value = value_cell.value
    if value is None and formula_cell.data_type == "f" and value_cell.data_type not in ("s", "str"):
        raise InputError(
            f"Cell {formula_cell.coordinate} contains a formula with no cached value. "
            "Open the workbook in a spreadsheet program, and save it."
        )
    if value_cell.data_type == "e" or isinstance(value, datetime.date | datetime.time):
        raise InputError(
            f"Cell {value_cell.coordinate} contains {value}, which is an error value or a date. "
            "Format the cell as text or as a number, and enter its value again."
        )
    text = "" if value is None else " ".join(str(value).split())
    # Quoting prevents a label from being parsed as a comment.
    needs_quotes = re.search(r'["#%]|//', text) and (
        value_cell.column < 3 or text[:2] not in ("# ", "% ")
    )
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text
