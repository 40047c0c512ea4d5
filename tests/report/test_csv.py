import csv

import pytest

from rydctl.common.files import write_csv


@pytest.mark.parametrize("for_excel", [False, True])
def test_write_csv_escapes_text_cells_but_not_numbers_and_adds_bom_for_excel(tmp_path, for_excel):
    rows = [{"=name": "=1+1", "x": -1.5}, {"=name": "a\r=2", "late": "007"}, {"=name": "Zoë, b"}]
    write_csv(tmp_path / "t.csv", rows, for_excel=for_excel)
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=name", "x", "late"],
            ["'=1+1", "-1.5", ""],
            ["a\r=2", "", "'007"],
            ["Zoë, b", "", ""],
        ]
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbf") == for_excel
