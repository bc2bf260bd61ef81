import jax
import pytest

from conic_jax.__main__ import main
from conic_jax._benchmark import races


@pytest.mark.slow
def test_demo(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert out.count("238.9421") == out.count("0.0005501564") == 2
    assert "converged: 100.00%" in out and "fits per second" in out


def test_solve(capsys):
    assert main(["solve", "rosenbrock", "--method", "adctr"]) == 0
    assert "steps  50 (48 accepted)" in capsys.readouterr().out
    assert main(["solve", "7", "--method", "adctr", "--maxiter", "3"]) == 1
    with pytest.raises(SystemExit):
        main(["solve", "rosenbrock", "-n", "3"])
    assert "multiple of 2" in capsys.readouterr().err


@pytest.mark.slow
def test_tables(capsys, monkeypatch):
    from conic_jax import problems

    rows = [row for row in problems.paper_rows() if (row.problem, row.n) == (3, 2)]
    monkeypatch.setattr(problems, "paper_rows", lambda: rows)
    assert main(["tables"]) == 0
    out = capsys.readouterr().out
    assert out.count("= 18") == 2 and "Table 2" in out and "Table 3" in out


@pytest.mark.slow
def test_benchmark(capsys, monkeypatch):
    monkeypatch.setattr(races, "_CPU_BLOCKS", (None,))
    assert main(["benchmark", "sigmoids", "multistart", "--scale", "0.004"]) == 0
    setting, _, titles, _, *rows = capsys.readouterr().out.splitlines()
    assert "CPU" in setting and "float32" in setting and f"JAX {jax.__version__}" in setting
    cells = [row.strip("| ").split(" | ") for row in rows]
    assert {len(row) for row in cells} == {titles.count(" | ") + 1}
    assert [row[:3] for row in cells[1:3]] == [
        ["sigmoids", "33", "Optimistix"],
        ["multistart", "8", "conic_jax"],
    ]
    assert [row[-2:] for row in cells if row[2] == "conic_jax"] == [["100.00%", "1.00"]] * 2
    with pytest.raises(SystemExit):
        main(["benchmark", "sigmoid"])
    assert "Choose from spots(5)" in capsys.readouterr().err
