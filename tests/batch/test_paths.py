"""An accelerator's paths give the CPU's answers. Without a GPU the kernel is interpreted."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import conic_jax as cj
from conic_jax import models
from conic_jax._benchmark import fits
from conic_jax._core.platforms import Path, forcing
from conic_jax._run.batches import blocks
from conic_jax._run.batches.members import Members
from conic_jax._run.kernel import forms, replay
from conic_jax._run.kernel.moves import filled

pytestmark = pytest.mark.lenient

KERNEL = Path.KERNEL if jax.default_backend() == "gpu" else Path.INTERPRETED
X = np.linspace(0, 3, 12)


@pytest.fixture
def left_over(monkeypatch):
    """For each batch, how many members the search did not settle. It must have had a kernel."""
    counts, through = [], blocks._through

    def counting(solve, members, width, turns, table, queue):
        if solve.__name__ == "solved":
            jax.debug.callback(lambda n: counts.append(int(n)), queue.size)
        return through(solve, members, width, turns, table, queue)

    def refused(_, error):
        raise AssertionError("There was no kernel.") from error

    jax.clear_caches()
    monkeypatch.setattr(blocks, "_through", counting)
    monkeypatch.setattr(blocks._log, "info", refused)
    yield counts
    jax.clear_caches()


def on(path, solve, *inputs):
    with forcing(path):
        return jax.block_until_ready(jax.jit(lambda *v: solve(*v))(*inputs))


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


def mixed_curves(size):
    """Among easy rows: zeros, which leave the rate open, a NaN, and starts that are far off."""
    rng = np.random.default_rng(1)
    y = rng.uniform(1, 3, (size, 1)) * np.exp(-rng.uniform(0.5, 2, (size, 1)) * X)
    y += rng.normal(0, 0.05, y.shape)
    p0 = np.ones((size, 2))
    y[3::17], y[5::23, 2], p0[7::11] = 0, np.nan, (-0.01, 20)
    return y, p0


def assert_alike(got, wanted, within=1e-4):
    """To so many standard errors."""
    np.testing.assert_array_equal(got.status, wanted.status)
    sound = np.asarray(wanted.success) & np.isfinite(wanted.stderr).all(axis=1)
    assert sound.mean() > 0.5
    assert np.all((abs(got.params - wanted.params) <= within * wanted.stderr + 1e-12)[sound])
    np.testing.assert_allclose(got.stderr[sound], wanted.stderr[sound], rtol=within)


@pytest.mark.parametrize("size", [0, 1, 16, 45])
def test_blocks_take_each_member_until_it_stands(size):
    """A member's data are the turn from which it stands. Its result is the turn that solved it."""
    needed = np.random.default_rng(size).integers(0, 3, 50, np.int32)

    def solve(block, live, turn):
        return jnp.full(live.shape, turn), block.data <= turn

    members, table = Members(jnp.asarray(needed), (True,), 50), jnp.full(50, -1, jnp.int32)
    queue = blocks._Queue(jnp.arange(50, dtype=jnp.int32), jnp.int32(size))
    table, left = blocks._through(solve, members, 8, 2, table, queue)
    queued = np.arange(50) < size
    np.testing.assert_array_equal(table, np.where(queued & (needed < 2), needed, -1))
    np.testing.assert_array_equal(left.rows[: left.size], np.flatnonzero(queued & (needed == 2)))


@pytest.mark.float64
def test_the_kernel_fits_as_the_cpu_does(left_over):
    def fit(y, p0):
        bounds = [0, -1], [2.5, np.inf]
        return cj.curve_fit_batch(decay, X, y, p0, 0.05 + X / 100, bounds=bounds, nan_policy="omit")

    inputs = mixed_curves(150)
    assert_alike(on(KERNEL, fit, *inputs), on(Path.CPU, fit, *inputs))
    assert 0 < left_over[0] < 30


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", fits.BATCHES)
def test_the_kernel_fits_the_standard_batches(name, dtype, left_over):
    model, *arrays = fits.BATCHES[name](size=64)
    x, *inputs = (v.astype(dtype) for v in arrays)

    def fit(y, p0):
        return cj.curve_fit_batch(model, x, y, p0)

    within = 0.03 if dtype == np.float32 else 1e-4
    assert_alike(on(KERNEL, fit, *inputs), on(Path.CPU, fit, *inputs), within)
    assert left_over[0] < 6


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth", "loss"),
    [
        ("gaussian", [90, 1.4, 0.5], "poisson"),
        ("lorentzian", [90, 1.4, 0.5], "cauchy"),
        ("voigt", [90, 1.4, 0.3, 0.3], "linear"),
        ("hill", [90, 1.2, 3], "soft_l1"),
        ("logistic", [90, 1.4, 4], "arctan"),
        ("sine", [90, 0.4, 1], "huber"),
    ],
)
def test_the_kernel_takes_ready_models_and_losses(name, truth, loss, left_over):
    model, x, rng = getattr(models, name), np.linspace(0, 3, 24), np.random.default_rng(0)
    mean = np.tile(model(x, *truth), (32, 1))
    y = rng.poisson(mean) * 1.0 if loss == "poisson" else rng.normal(mean, 0.3)

    def fit(y):
        return cj.curve_fit_batch(model, x, y, truth, loss=loss)

    assert_alike(on(KERNEL, fit, y), on(Path.CPU, fit, y), 1e-3)
    assert left_over[0] < 8


def valley(x, p):
    """By p it is a bowl, a long curved valley, a slope without end or NaN."""
    return p[0] * (x[1] - x[0] ** 2) ** 2 + p[1] * (x[0] - 1) ** 2 - p[2] * x[0] + 1


def valleys(size):
    kinds = np.array([[1, 1, 0], [100, 1, 0], [0, 0, 1], [np.nan, 1, 0], *[[2, 1, 0]] * 12])
    return np.random.default_rng(0).uniform(-2, -1, (size, 2)), kinds[np.arange(size) % len(kinds)]


def minimise(x0, p, bounds=None):
    found = cj.minimize_batch(valley, x0, p, bounds=bounds, maxiter=200)
    return found.status, jnp.where(found.success[:, None], found.x, 0)


@pytest.mark.float64
@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-3.0, np.array([0.5, np.inf]))], ids=["free", "bounds"])
def test_the_kernel_minimises_as_the_cpu_does(bounds, left_over):
    got, wanted = (on(v, lambda *v: minimise(*v, bounds), *valleys(48)) for v in (KERNEL, Path.CPU))
    np.testing.assert_array_equal(got[0], wanted[0])
    np.testing.assert_allclose(got[1], wanted[1], atol=1e-6)
    assert left_over[0] <= 6


@pytest.mark.float64
@pytest.mark.parametrize("fault", ["exp", pytest.param("sqrt", marks=pytest.mark.slow)])
def test_a_wrong_kernel_gives_no_wrong_fit(fault, left_over, monkeypatch):
    wrong = {"exp": lambda x: jnp.exp(1.01 * x), "sqrt": lambda x: 1e9 + x}
    monkeypatch.setitem(forms.FORMS, fault, wrong[fault])

    def fit(y, p0):
        return cj.curve_fit_batch(decay, X, y, p0, maxiter=60)

    y, p0 = mixed_curves(40)
    assert_alike(on(KERNEL, fit, y, p0), on(Path.CPU, fit, y, p0))
    assert left_over[0] == 40


@pytest.mark.float64
@pytest.mark.slow
def test_a_wrong_kernel_gives_no_wrong_minimum(left_over, monkeypatch):
    monkeypatch.setitem(forms.FORMS, "exp", lambda x: jnp.exp(x) + x / 100)

    def solve(p):
        return cj.minimize_batch(lambda x, p: jnp.exp(x) - p * x, 0.0, p, in_axes=(None, 0)).x

    p = np.linspace(1, 9, 20)
    np.testing.assert_allclose(on(KERNEL, solve, p), np.log(p), atol=1e-7)
    assert left_over[0] > 15


@pytest.mark.slow
def test_what_the_kernel_lacks_takes_the_plain_path(caplog):
    def fit(y):
        return cj.curve_fit_batch(lambda x, a, k: a * jax.lax.erfc(k * x), X, y, [1, 1])

    y = np.random.default_rng(0).normal(2 * scipy.special.erfc(X / 2), 0.02, (20, X.size))
    with caplog.at_level(logging.INFO, "conic_jax"):
        assert_alike(on(KERNEL, fit, y), on(Path.CPU, fit, y))
    assert "no erfc" in caplog.text


@pytest.fixture
def narrow_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 2**18)


@pytest.mark.float64
@pytest.mark.slow
def test_many_plain_blocks_fit_and_differentiate_as_the_cpu_does(narrow_blocks):
    y, p0 = mixed_curves(700)

    def changed(y):
        def fit(y):
            found = cj.curve_fit_batch(decay, X, y, p0)
            return found.params, found

        return jax.jvp(fit, (y,), (jnp.ones_like(y),), has_aux=True)[1:]

    (change, got), (wanted_change, wanted) = (on(v, changed, y) for v in (Path.PLAIN, Path.CPU))
    assert_alike(got, wanted)
    sound = np.isfinite(wanted.stderr).all(axis=1)
    np.testing.assert_allclose(change[sound], wanted_change[sound], rtol=1e-5)
    with forcing(Path.PLAIN):
        eager = cj.least_squares_batch(lambda p, y: decay(X, *p) - y, p0, y)
    np.testing.assert_allclose(eager.x[sound], wanted.params[sound], rtol=1e-6)


@pytest.mark.float64
@pytest.mark.slow
def test_many_plain_blocks_minimise_as_the_cpu_does(narrow_blocks, capsys):
    x0, p = valleys(700)
    wanted = on(Path.CPU, minimise, x0, p)
    with forcing(Path.PLAIN):
        got = cj.minimize_batch(valley, x0, p, maxiter=200, progress=True)
    np.testing.assert_array_equal(got.status, wanted[0])
    np.testing.assert_allclose(got.x[got.success], wanted[1][got.success], atol=1e-6)
    assert "700/700" in capsys.readouterr().err


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="Mosaic GPU has no square root yet.")
def test_the_platform_of_the_lowering_picks_the_path(monkeypatch):
    def has_kernel(platform):
        return "mosaic_gpu" in traced.lower(lowering_platforms=(platform,)).as_text()

    with monkeypatch.context() as patch:
        patch.delattr(blocks, "solve")  # A CPU does not even trace the blocks.
        traced = jax.jit(lambda y: cj.curve_fit_batch(decay, X, y).params).trace(np.ones((9, 12)))
        assert not has_kernel("cpu")
    assert has_kernel("cuda") and not has_kernel("tpu")


def over_the_range(dtype):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    sizes = np.exp(rng.uniform(np.log(limits.tiny) + 5, np.log(limits.max) - 1, 2000))
    sizes = np.r_[sizes, rng.uniform(0, 1, 500), rng.uniform(0, 100, 500), np.arange(9) / 2, np.inf]
    return np.r_[sizes, -sizes, np.nan].astype(dtype)


@pytest.mark.float64
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", sorted(set(forms.FORMS) - {"clamp", "one_minus_square", "pow"}))
def test_each_form_keeps_its_digits(name, dtype):
    x, limits = over_the_range(dtype), np.finfo(dtype)
    wanted = getattr(jax.lax, name)(x.astype(float))
    with np.errstate(over="ignore"):
        wanted = np.asarray(wanted).astype(dtype if name != "is_finite" else bool)
    if name in ("cosh", "log1p", "sinh"):  # JAX's own lose two digits in places.
        with np.errstate(all="ignore"):
            wanted = getattr(np, name)(x.astype(float)).astype(dtype)
    rtol = 8 * limits.eps
    np.testing.assert_allclose(forms.FORMS[name](jnp.asarray(x)), wanted, rtol, 4 * limits.tiny)


@pytest.mark.float64
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("y", [-np.inf, -3, -2, -0.5, 0, 0.3, 1, 2, 3, np.inf])
def test_a_power_is_as_exact_as_its_exponent(y, dtype):
    x, limits = over_the_range(dtype), np.finfo(dtype)
    x = x[(x != 0) | ~np.signbit(x)]
    found, wanted = (
        np.asarray(f(jnp.asarray(x), dtype(y))) for f in (forms.FORMS["pow"], jax.lax.pow)
    )
    with np.errstate(all="ignore"):
        allowed = 4 * limits.eps * (1 + abs(y * np.log(abs(x)))) * abs(wanted) + limits.tiny
        assert np.all(
            (found == wanted) | (abs(found - wanted) <= allowed) | np.isnan([found, wanted]).all(0)
        )


@pytest.mark.float64
def test_a_replay_gives_the_values_of_its_jaxpr():
    def function(M, v, k):
        z = (v[0] + 1j * v[1]) ** -2 * jnp.exp(1j * v[2])
        halved = jax.lax.while_loop(lambda u: u > 1, lambda u: u / 2, 9 * abs(v[0]))
        sums = jax.lax.scan(lambda total, row: (total + row, total @ row), v, M, reverse=True)[1]
        picked = jax.lax.dynamic_index_in_dim(M, k, keepdims=False)
        turned = jax.lax.cond(
            v[0] > 0, lambda: jnp.pad(v[:1], (1, 1)), lambda: v[np.array([2, 0, 1])]
        )
        return jnp.concatenate(
            [jnp.stack([z.real, z.imag, halved]), sums, picked, turned, (M.T @ M)[0]]
        )

    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 3)), rng.integers(3, size=5)
    closed = jax.make_jaxpr(function)(*(v[0] for v in inputs))
    boxes = [filled(v.shape[1:], map(jnp.asarray, v.reshape(5, -1).T)) for v in inputs]
    player = replay.Replay(lambda number: jnp.full(5, number))
    found = jnp.stack(player.packed(player.run(closed, boxes)), axis=1)
    np.testing.assert_allclose(found, jax.vmap(function)(*inputs), rtol=1e-12)
