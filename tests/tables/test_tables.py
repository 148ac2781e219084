import numpy as np
import pandas as pd
import pytest

import bayesrel as br

TEXT = "id,ρ,mode,held\n1,0.1,a b,true\n2,,NA,FALSE\n"
TABLE = pd.DataFrame(
    {
        "id": [1, 2],
        "ρ": [0.1, np.nan],
        "mode": ["a b", None],
        "held": pd.array([True, False], dtype="boolean"),
    }
)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", TEXT.encode()),
        ("t.CSV", TEXT.encode("utf-8-sig")),
        ("t.csv", TEXT.encode("utf-16")),
        ("t.csv", TEXT.replace("\n", "\r\n\r\n").encode()),
        ("t.csv", TEXT.replace("\n", ",\n").encode()),
        ("t.csv", TEXT.replace(",", " , ").encode()),
        ("t.tsv", TEXT.replace(",", "\t").encode()),
    ],
)
def test_text_files(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    pd.testing.assert_frame_equal(br.read_table(tmp_path / name), TABLE)


def test_workbooks(tmp_path):
    path = tmp_path / "t.xlsx"
    TABLE.to_excel(path, index=False)
    pd.testing.assert_frame_equal(br.read_table(path), TABLE)
    with pd.ExcelWriter(path) as writer:
        TABLE.head(1).to_excel(writer, sheet_name="notes", index=False)
        TABLE.to_excel(writer, sheet_name="tests", index=False)
    pd.testing.assert_frame_equal(br.read_table(path, sheet="tests"), TABLE)
    with pytest.raises(br.InputError, match="choose one with sheet="):
        br.read_table(path)
    with pytest.raises(br.InputError, match="did you mean 'tests'"):
        br.read_table(path, sheet="test")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", b"a,b\n1,2\n1,250,3\n", "row 3: has 3 cells"),
        ("t.csv", b"a,b\n1\n", "row 2: has 1 cell"),
        ("t.csv", b"a;b\n1,5;2\n", "reads as one column"),
        ("t.csv", b"a,a\n1,2\n", "more than one column is named 'a'"),
        ("t.csv", b"a,b\n1,\xb5\n", "line 2: the text is not UTF-8"),
        ("t.csv", b'a,b\n1,"2\n3,4\n', "line 3"),
        ("t.csv", b"a,b\n1,2\n2,3\nTotal,5\n", "row 4: 'Total' looks like a summary"),
        ("t.csv", b"a,b\n1,2\n2,4\nAvg,3\nSD,1\n", "row 4: 'Avg' looks like a summary"),
        ("t.csv", b"", "needs a row of column names"),
        ("t.xlsx", b"a,b\n1,2\n", "not a readable xlsx"),
        ("t.doc", b"a,b\n1,2\n", "are read from"),
    ],
)
def test_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(br.InputError, match=message):
        br.read_table(tmp_path / name)


@pytest.mark.parametrize(("cell", "shown"), [("#REF!", "#REF!"), ("=A3+2", "not calculated")])
def test_a_workbook_cell_without_a_value_does_not_open_an_interval(tmp_path, cell, shown):
    pd.DataFrame({"low": [10, 11], "high": [12, cell]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.raises(br.InputError, match=f"'high' must hold numbers.*{shown}"):
        br.Observations(br.read_table(tmp_path / "t.xlsx"), between=("low", "high"))


def test_an_absent_file(tmp_path):
    with pytest.raises(br.FileError, match="absent.csv"):
        br.read_table(tmp_path / "absent.csv")
    with pytest.raises(br.FileError, match="cannot read"):
        br.read_table("~$absent.xlsx")


def test_an_ambiguous_number_is_not_guessed(tmp_path):
    (tmp_path / "t.csv").write_text('id,V\n1,900\n2,"1,250"\n')
    with pytest.raises(br.InputError, match="'1,250' in row 1"):
        br.Observations(br.read_table(tmp_path / "t.csv"), "V")


def test_written_text_does_not_become_a_spreadsheet_formula(tmp_path):
    table = pd.DataFrame({"=a": ["@b", "c"], "n": [-1.5, 2]}, pd.Index(["+d", "-e"], name="i"))
    br.write_table(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "i,'=a,n\n'+d,'@b,-1.5\n'-e,c,2.0\n"
