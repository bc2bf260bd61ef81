"""Constrained problems beside SciPy's SLSQP, which gets compiled functions and exact derivatives.

Ours have default settings. SLSQP has a cap of 1000 steps. On CUTEst it runs twice: with its default
`ftol`, at which it often ends short of a solution, and with a tight one.
"""

import warnings
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import conic_jax as cj

from . import cutest_constrained as problems
from .constrained_workloads import WORKLOADS
from .measuring import best_times, geometric_mean, in_workers, rounded

# So many members of a batch are solved by SLSQP.
PEER_MEMBERS = 200
FTOLS = 1e-6, 1e-8
# Seed 0 is a problem's own start. No rule was tuned on the others.
SEEDS = 0, 31, 32, 33


def ours(problem, x0, *args):
    """The constraints of a problem or a workload. One of its two kinds may have no rows."""
    pairs = (problem.eq, 0), (problem.ineq, np.inf)
    used = (pair for pair in pairs if jax.eval_shape(pair[0], x0, *args).size)
    return [cj.Constraint(function, 0, upper) for function, upper in used]


def slsqp(problem, x0, *args):
    """A function that solves from a start, with further arguments like these."""

    def compiled(function):
        both = jax.jit(function), jax.jit(jax.jacfwd(function))
        return [lambda x, *args, v=v: np.asarray(v(x, *args)) for v in both]

    fun, jac = compiled(problem.f)[0], jax.jit(jax.grad(problem.f))
    kinds = {"ineq" if v.upper else "eq": compiled(v.fun) for v in ours(problem, x0, *args)}
    options = {"method": "SLSQP", "bounds": scipy.optimize.Bounds(problem.lower, problem.upper)}

    def solve(x0, *args, ftol=FTOLS[0]):
        rows = [{"type": k, "fun": c, "jac": J, "args": args} for k, (c, J) in kinds.items()]
        gradient = lambda *v: np.array(jac(*v))  # noqa: E731
        with warnings.catch_warnings(action="ignore"):
            return scipy.optimize.minimize(
                fun,
                x0,
                args,
                jac=gradient,
                constraints=rows,
                options={"maxiter": 1000, "ftol": ftol},
                **options,
            )

    return solve


class Run(NamedTuple):
    name: str
    seed: int
    claimed: bool
    solved: bool
    evaluations: int


def _runs(name):
    """Ours and SLSQP's from each start."""
    (problem,), found = problems.load([name]), []
    constraints, peer = ours(problem, problem.x0), slsqp(problem, problem.x0)
    bounded = np.isfinite([problem.lower, problem.upper]).any()
    bounds = (problem.lower, problem.upper) if bounded else None
    for seed in SEEDS:
        x0 = problems.perturbed(problem, seed) if seed else problem.x0
        every = (
            cj.minimize(problem.f, x0, bounds=bounds, constraints=constraints),
            *(peer(x0, ftol=v) for v in FTOLS),
        )
        found.append(
            [
                Run(name, seed, bool(v.success), problems.solved(problem, v.x), int(v.nfev))
                for v in every
            ]
        )
    jax.clear_caches()
    return found


def _table(title, starts):
    """Each start has our run, and then SLSQP's."""
    mine, *others = zip(*starts, strict=True)
    print("We miss:", *(run.name + "!" * run.claimed for run in mine if not run.solved))
    print("We solve but do not claim:", *(run.name for run in mine if run.solved > run.claimed))
    labels, rows = ("**conic_jax**", *(f"SLSQP, `ftol={v}`" for v in FTOLS)), []
    for label, runs in zip(labels, (mine, *others), strict=True):
        pairs = zip(mine, runs, strict=True)
        ratios = [a.evaluations / b.evaluations for a, b in pairs if a.solved and b.solved]
        rows.append(
            {
                f"{len(starts)} {title} starts": label,
                "Solved": sum(v.solved for v in runs),
                "False successes": sum(v.claimed > v.solved for v in runs),
                "Our evaluations over theirs": f"{geometric_mean(ratios):.3f}",
            }
        )
    return rows


def cutest():
    found = in_workers(_runs, list(problems.TABLE))
    moved = [runs for starts in found for runs in starts[1:]]
    return [_table("standard", [starts[0] for starts in found]), _table("moved", moved)]


def _batch(work):
    first, some = (work.x0[0], work.p[0]), slice(PEER_MEMBERS)
    peer, options = slsqp(work, *first), {"constraints": ours(work, *first)}
    contestants = {
        "ours": lambda: cj.minimize_batch(
            work.f, work.x0, work.p, bounds=(work.lower, work.upper), **options
        ),
        "peer": lambda: np.array(
            [peer(*v).fun for v in zip(work.x0[some], work.p[some], strict=True)]
        ),
    }
    times, found = best_times(contestants, rounds=5)
    each = times["ours"] / len(work.x0), times["peer"] / PEER_MEMBERS
    low = found["ours"].fun[some] <= found["peer"] + 1e-6 * np.maximum(1, np.abs(found["peer"]))
    return {
        "Members": len(work.x0),
        "n": work.x0.shape[1],
        "µs a member": rounded(1e6 * each[0]),
        "Speed over a loop of SLSQP": rounded(each[1] / each[0]),
        "Succeed": f"{np.mean(found['ours'].success):.1%}",
        "End as low as SLSQP": f"{np.mean(low):.1%}",
    }


def batches():
    return [[{"Batch": f"`{name}`", **_batch(make())} for name, make in WORKLOADS.items()]]
