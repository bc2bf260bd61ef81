"""The paper's 16 test problems, and its tables of results.

>>> import conic_jax as cj
>>> from conic_jax import problems
>>> problem = problems.get("rosenbrock")
>>> result = cj.minimize(problem.fun, problem.start(4))
>>> [round(x, 3) for x in result.x.tolist()]
[1.0, 1.0, 1.0, 1.0]
"""

from ._catalogue import PROBLEMS, Problem, get
from ._tables import Row, paper_rows

__all__ = ["PROBLEMS", "Problem", "Row", "get", "paper_rows"]
