"""Each thing that `_core/internals.py` assumes of JAX. A new JAX that breaks one fails here."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from conic_jax._core import internals

X = np.arange(3, dtype=np.float32)


def last_equation(function, *inputs):
    return jax.make_jaxpr(function)(*inputs).eqns[-1]


def test_an_equation_can_be_applied_again_even_with_a_custom_rule():
    np.testing.assert_array_equal(internals.bind(last_equation(lax.neg, X), [X]), -X)
    np.testing.assert_array_equal(internals.bind(last_equation(jax.nn.relu, X), [-X])[0], 0)


def test_calls_hold_their_bodies_under_the_listed_names():
    tables = internals.CALLS | internals.CALLS_WITH_RULES
    backward = jax.custom_vjp(lax.sin)
    backward.defvjp(lambda x: (lax.sin(x), x), lambda x, g: (g * lax.cos(x),))
    forward = jax.custom_jvp(lax.sin)
    forward.defjvps(lambda t, _, x: t * lax.cos(x))
    for function in jax.jit(lax.sin), jax.checkpoint(lax.sin), backward, forward:
        eqn = last_equation(lambda x, f=function: f(x), X)
        body, constants = internals.body_and_constants(eqn.params[tables[eqn.primitive.name]])
        assert [v.primitive.name for v in body.eqns] == ["sin"] and not constants
        assert len(internals.inner_jaxprs(eqn)) == 1


def test_constants_become_the_first_inputs():
    closed = jax.make_jaxpr(lambda x: x - X)(X)
    opened = internals.with_constants_as_inputs(closed)
    assert not opened.constvars and not getattr(opened, "consts", ())
    np.testing.assert_array_equal(internals.evaluate(opened, [2 * X, 5 * X])[0], 3 * X)


def test_jaxs_own_rules_are_told_from_the_users():
    own = jax.custom_jvp(lambda x: 2 * x)
    own.defjvps(lambda t, *_: 2 * t)
    bodies = [last_equation(f, X).params["call_jaxpr"] for f in (jax.nn.relu, lambda x: own(x))]
    assert list(map(internals.is_from_jax, bodies)) == [True, False]


def test_the_operands_of_a_scan_come_shared_carried_and_by_row():
    eqn = last_equation(lambda a, b, c: lax.scan(lambda s, v: (s + a * v, None), b, c), 1.0, 2.0, X)
    assert internals.scan_operands(eqn, ["a", "b", "c"]) == (["a"], ["b"], ["c"])


def test_a_callback_is_wrapped_in_a_function_of_the_listed_name():
    eqn = last_equation(lambda x: jax.pure_callback(np.sin, X, x), X)
    callback = eqn.params["callback"]
    # JAX 0.10 wraps it in an object, which compares by value and needs no such name.
    if hasattr(callback, "__code__"):
        assert callback.__code__.co_name == internals.CALLBACK_WRAPPER
    else:
        assert (
            callback
            == last_equation(lambda x: jax.pure_callback(np.sin, X, x), X).params["callback"]
        )


def test_every_transformation_shows_and_can_be_left():
    seen = []

    def look(x):
        with internals.untransformed():
            concrete = not isinstance(jnp.ones(()) + 1, jax.core.Tracer)
        seen.append(internals.is_transformed() and concrete)
        return x.sum()

    for transformation in jax.jit, jax.vmap, jax.grad:
        transformation(look)(X)
    assert seen == [True] * 3 and not internals.is_transformed()


def test_a_shards_own_values_are_typed_as_varying():
    mesh, seen = jax.sharding.Mesh(np.array(jax.devices()[:2]), "rows"), []

    def look(x):
        seen.extend(map(internals.varying, (x, jnp.ones(1))))
        return x

    split = PartitionSpec("rows")
    jax.shard_map(look, mesh=mesh, in_specs=split, out_specs=split)(X[:2])
    assert seen == [{"rows"}, set()]


def test_a_new_primitive_traces_only_its_platforms_function():
    traced = []

    def times(factor):
        return lambda x: traced.append(factor) or [factor * x]

    def batched(arrays, axes):
        return apply(*arrays), axes

    apply = internals.new_primitive(
        "test", {"cpu": times(2), None: times(3)}, lambda x: [x], batched
    )
    np.testing.assert_array_equal(jax.jit(jax.vmap(apply))(X)[0], 2 * X)
    assert traced == [2]
    jax.export.export(jax.jit(apply), platforms=["cuda"])(X)
    assert traced == [2, 3]


def test_a_new_primitive_may_hold_an_operation_that_jax_expands_before_lowering():
    body = jax.make_jaxpr(lambda x: jax.numpy.searchsorted(x, x))(X)
    run = lambda x, body: internals.jaxpr_as_fun(body)(x)  # noqa: E731
    apply = internals.new_primitive("test", {"cpu": run}, lambda x, body: body.out_avals, None)
    np.testing.assert_array_equal(jax.jit(lambda x: apply(x, body=body))(X)[0], range(len(X)))


def test_pallas_has_an_interpreter_for_gpu_kernels():
    assert type(internals.kernel_interpreter()).__name__ == "InterpretGPUParams"


def test_an_inlined_function_leaves_its_arrays_to_its_caller():
    closed = jax.make_jaxpr(jax.jit(lambda x: x - np.arange(3.0), inline=internals.INLINE_AT_ONCE))
    assert len(closed(np.zeros(3)).consts) == 1


def test_a_numpy_array_is_converted_once_for_each_precision():
    internals.convert_by_precision()
    data = np.full(3, 0.1)

    def constants():
        return jax.make_jaxpr(lambda x: (x - data) * data)(np.zeros(3)).consts

    (single,) = constants()
    with jax.enable_x64(True):
        (double,) = constants()
    assert (single.dtype, double.dtype) == (np.float32, np.float64) and constants()[0] is single
    gone = weakref.ref(data)
    data = double = None
    gc.collect()
    assert gone() is None
