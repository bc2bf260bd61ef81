import pytest

from conic_jax.__main__ import main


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


def test_tables(capsys, monkeypatch):
    from conic_jax import problems

    rows = [row for row in problems.paper_rows() if (row.problem, row.n) == (3, 2)]
    monkeypatch.setattr(problems, "paper_rows", lambda: rows)
    assert main(["tables"]) == 0
    out = capsys.readouterr().out
    assert out.count("= 18") == 2 and "Table 2" in out and "Table 3" in out
