"""A pose graph and a bundle adjustment in NumPy, beside SciPy with the same pattern."""

import numpy as np
import scipy.optimize
import scipy.sparse

import conic_jax as cj

from .measuring import in_a_fresh_process, peak_bytes, rounded, timed

# SciPy is stopped after so many evaluations.
SCIPYS_BUDGET = 100


def _pattern(blocks, n):
    """Each block is a table with the columns of one residual in each row."""
    columns = np.concatenate([block.ravel() for block in blocks])
    lengths = np.concatenate([np.full(len(block), block.shape[1]) for block in blocks])
    return scipy.sparse.csr_array(
        (np.ones(columns.size), columns, np.r_[0, lengths.cumsum()]), (len(lengths), n)
    )


def _relative(first, second):
    """Each second pose as the first sees it."""
    (dx, dy, turn), cos, sin = (second - first).T, np.cos(first[:, 2]), np.sin(first[:, 2])
    return np.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)


def pose_graph(scale=1.0):
    """1000 poses on a widening spiral, with odometry and a loop closure at every fifth."""
    rng, count, lap = np.random.default_rng(0), round(1000 * scale), 50
    angle = 2 * np.pi * np.arange(count) / lap
    radius = 8 + angle / 20
    truth = np.stack([radius * np.cos(angle), radius * np.sin(angle), angle + np.pi / 2], axis=1)
    closures = np.arange(0, count - lap, 5)
    i, j = np.r_[np.arange(count - 1), closures], np.r_[np.arange(1, count), closures + lap]
    errors = np.array([0.05, 0.05, 0.005])
    measured = _relative(truth[i], truth[j]) + errors * rng.normal(size=(len(i), 3))

    start = truth.copy()
    for k, (ahead, aside, turn) in enumerate(measured[: count - 1]):
        cos, sin = np.cos(start[k, 2]), np.sin(start[k, 2])
        start[k + 1] = start[k] + [cos * ahead - sin * aside, sin * ahead + cos * aside, turn]

    def residuals(x):
        poses = x.reshape(-1, 3)
        misfits = (_relative(poses[i], poses[j]) - measured) / errors
        return np.concatenate([misfits.ravel(), (poses[0] - truth[0]) / errors])

    ends = np.hstack([3 * v[:, None] + np.arange(3) for v in (i, j)]).repeat(3, axis=0)
    return residuals, start.ravel(), _pattern([ends, np.arange(3)[:, None]], 3 * count)


def _projected(cameras, points):
    """A camera has a rotation vector, a translation and a focal length."""
    angle = np.linalg.norm(cameras[:, :3], axis=1, keepdims=True)
    axis, cos = cameras[:, :3] / angle, np.cos(angle)
    along = np.sum(axis * points, axis=1, keepdims=True) * axis
    seen = (
        cos * points + np.sin(angle) * np.cross(axis, points) + (1 - cos) * along + cameras[:, 3:6]
    )
    return cameras[:, 6:] * seen[:, :2] / seen[:, 2:]


def bundle_adjustment(scale=1.0):
    """20 cameras and 1000 points, each seen by five. Nothing fixes the frame or the scale."""
    rng, count, views = np.random.default_rng(0), round(1000 * scale), 5
    cameras = rng.normal([0, 0, 0, 0, 0, 10, 800], [0.3, 0.3, 0.3, 1, 1, 1, 20], (20, 7))
    points = rng.uniform(-2, 2, (count, 3))
    i = np.concatenate([rng.choice(20, views, replace=False) for _ in points])
    j = np.arange(count).repeat(views)
    pixels = _projected(cameras[i], points[j]) + rng.normal(0, 0.5, (len(i), 2))

    def residuals(x):
        return (_projected(x[:140].reshape(-1, 7)[i], x[140:].reshape(-1, 3)[j]) - pixels).ravel()

    moved = rng.normal(cameras, [0.02, 0.02, 0.02, 0.1, 0.1, 0.1, 10]), rng.normal(points, 0.1)
    columns = np.hstack([7 * i[:, None] + np.arange(7), 140 + 3 * j[:, None] + np.arange(3)])
    start = np.concatenate([v.ravel() for v in moved])
    return residuals, start, _pattern([columns.repeat(2, axis=0)], start.size)


def _first_call(problem, scale, x_scale):
    """Ours, or SciPy's with this `x_scale`: its time, result and the memory that it adds."""
    (residuals, start, pattern), before = problem(scale), peak_bytes()
    if x_scale is None:
        seconds, found = timed(lambda: cj.least_squares(residuals, start, jac_sparsity=pattern))
    else:
        options = {"jac_sparsity": pattern, "x_scale": x_scale, "max_nfev": SCIPYS_BUDGET}
        seconds, found = timed(lambda: scipy.optimize.least_squares(residuals, start, **options))
    return seconds, float(found.cost), bool(found.success), peak_bytes() - before, start.size


def _row(name, problem):
    ours, large, *theirs = (
        min(
            in_a_fresh_process(_first_call, problem, *case) for _ in range(3 if case[0] == 1 else 1)
        )
        for case in ((1, None), (10, None), (1, 1.0), (1, "jac"))
    )
    peer = min(theirs, key=lambda v: (not v[2], v[0]))
    return {
        "Problem": f"{name}, n = {ours[4]}",
        "First call, s": rounded(ours[0]),
        "Speed over SciPy": rounded(peer[0] / ours[0]),
        "Our cost": f"{ours[1]:.6f}" + ", unconverged" * (not ours[2]),
        "SciPy's": f"{peer[1]:.6f}" + ", unconverged" * (not peer[2]),
        "Added memory, MB": f"{ours[3] / 1e6:.0f}",
        "At ten times the size": f"{rounded(large[0])} s, {large[3] / 1e6:.0f} MB"
        + ", unconverged" * (not large[2]),
    }


def compare():
    return [[_row("Pose graph", pose_graph), _row("Bundle adjustment", bundle_adjustment)]]
