import csv
import json
import subprocess
import sys

import pytest
from references import row_of

import jaxpart as jp
from jaxpart.cli import main

EXACT = row_of("lozi", 0.1)["escape_rate"]


def test_solve_prints_json_and_saves_and_draws(capsys, tmp_path):
    files = ["--save", str(tmp_path / "run.npz"), "--plot", str(tmp_path / "run.png")]
    assert main(["solve", "lozi", "--noise", "0.1", "--json", *files]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["escape_rate"] == pytest.approx(EXACT, rel=1e-3) and result["converged"]
    assert result["operator"] == "nodes"
    assert jp.load(tmp_path / "run.npz").escape_rate == result["escape_rate"]
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_sweep_of_a_map_from_a_file_writes_csv(capsys, tmp_path):
    (tmp_path / "mine.py").write_text("import jaxpart as jp\nsystem = jp.lozi(b=0.5)\n")
    options = ["--noise", "0.1", "--param", "a=1.84:1.85:2", "--param", "b=0.3"]
    assert main(["sweep", f"{tmp_path / 'mine.py'}:system", *options]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["a"] for row in rows] == ["1.84", "1.85"]
    assert float(rows[1]["escape_rate"]) == pytest.approx(EXACT, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("solve lozi --noise -0.01", "noise"),
        ("solve lozi --noise nan", "noise"),
        ("solve lozi --noise loud", "noise"),
        ("solve lozi --noise 1 2 3", "noise"),
        ("solve lozi", "noise"),
        ("solve coupled_lozi --noise 0.1 --operator nodes", "operator"),
        ("solve lorenz --noise 0.1", "map"),
        ("solve lozi --noise 0.1 --param c=1", "params"),
        ("solve lozi --noise 0.1 --domain 1 1 0 0", "domain"),
        ("solve lozi --noise 0.1 --save nowhere/run.npz", "--save"),
        ("reproduce --steps 0", "--steps"),
    ],
)
def test_bad_input_gets_one_line(arguments, name, capsys):
    assert main(arguments.split()) == 2
    output = capsys.readouterr()
    assert not output.out and len(output.err.splitlines()) == 1 and name in output.err


def test_command_exits_with_an_error_code():
    done = subprocess.run(
        [sys.executable, "-m", "jaxpart", "solve", "lozi", "--noise", "0", "--no-cache"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and done.stderr.startswith("jaxpart: error: noise is zero")


@pytest.mark.slow
def test_reproduce_and_compare(tmp_path, capsys):
    assert main(["reproduce", "--noise", "0.1", "--steps", "1e6", "--output", str(tmp_path)]) == 0
    [row] = csv.DictReader((tmp_path / "numbers.csv").read_text().splitlines())
    assert float(row["refined_distance"]) < float(row["paper_distance"]) / 1e4
    assert {file.stem for file in tmp_path.glob("*.png")} == {"partition", "densities", "results"}
    capsys.readouterr()
    assert main(["solve", "lozi", "--noise", "0.1", "--compare"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "method",
        "paper",
        "refined",
        "grid",
    ]
