import io
import json

import pandas as pd
import pytest

import bayesrel as br
from bayesrel.cli import main


def test_the_beams_have_their_known_repeats_and_no_slip(beams):
    check = br.check_table(beams.set_index(beams["id"]))
    assert check.repeated == ((71, 72), (232, 233), (331, 332), (364, 370))
    assert not check.slips and not check.missing
    assert check.to_frame().loc["fc", ["min", "max"]].tolist() == [beams.fc.min(), beams.fc.max()]


@pytest.mark.parametrize(
    ("name", "factor", "cause"),
    [
        ("V", 1e3, "N and kN"),
        ("fc", 145, "psi"),
        ("d", 1 / 25.4, "inches"),
        ("As", 0.01, "smaller"),
    ],
)
def test_slips_of_units(beams, name, factor, cause):
    beams = beams.astype(float)
    beams.loc[[10, 11], name] *= factor
    check = br.check_table(beams)
    assert check.slips == {name: (10, 11)}
    assert cause in check.warnings[0]


def test_a_slip_inside_the_range_of_its_column(beams):
    beams.loc[10, "V"] *= 10
    assert beams.V[10] < beams.V.max()
    assert br.check_table(beams).slips == {"V": (10,)}


def test_the_command(tmp_path, beams, capsys):
    table = beams.astype(object)
    table.loc[[0, 1, 2, 3], "V"] = ["-", ">60", "6O", -999]
    path = tmp_path / "t.csv"
    path.write_text("Beams\n" + table.to_csv(index=False))
    assert main(["check", str(path)]) == 0
    said = capsys.readouterr().out
    for part in ("above the table: row 1", "'V' is missing in row 3", "'6O' in row 5", "code for"):
        assert part in said
    assert main(["check", str(path), "--na-values=-999"]) == 0
    assert "'V' is missing in rows 3 and 6" in capsys.readouterr().out
    assert json.loads(json.dumps(br.check_table(path).to_dict()))["columns"]["V"]["bounds"] == 1
    assert main(["check", str(tmp_path / "absent.csv")]) == 1


TABLE = pd.DataFrame({"=a": ["@b;=1", "c"], "n": [-1.5, 2e-7]}, pd.Index(["+d", "-e"], name="i"))


def test_written_text_does_not_become_a_spreadsheet_formula(tmp_path):
    br.write_table(TABLE, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text() == "i,'=a,n\n'+d,'@b;'=1,-1.5\n'-e,c,2e-07\n"


def test_text_stays_text_in_latex_and_markdown():
    table = pd.DataFrame({r"\input{x} 5% & ρ_l": ["[a]|<b>*$", None], "n": [-1.5, 2e-7]})
    assert br.format_table(table, "latex").splitlines()[2:6] == [
        r"\textbackslash{}input\{x\} 5\% \& $\rho$\_l & n \\",
        r"\midrule",
        r"{[}a{]}\textbar{}\textless{}b\textgreater{}{*}\$ & $-1.5$ \\",
        r" & $2 \times 10^{-7}$ \\",
    ]
    assert br.format_table(table).splitlines()[2] == r"| \[a\]\|\<b\>\*\$ | -1.5 |"


def test_a_result_keeps_every_digit_in_csv(beam_model, beam_tests):
    fit = br.calibrate(beam_model, beam_tests, method="direct")
    text = io.StringIO(br.format_table(fit, "csv"))
    read = pd.read_csv(text, index_col=0, converters={"mean": float})
    assert read["mean"].equals(fit.summary()["mean"])
