"""B⁻¹ as an operator, for a result with many variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from conic_jax._core.trees import record
from conic_jax._inputs.precision import keeps_its_precision

from .metric import Definite


@keeps_its_precision(lambda inverse: inverse._scale)
@record
class InverseHessian:
    """`Result.hess_inv` for large n: `H @ v`, `H.matvec(v)`, `H.todense()` and `H.shape`."""

    _estimate: Definite  # In the variables x / scale.
    _scale: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._scale.shape, self._scale.shape[-1])

    @property
    def dtype(self) -> np.dtype:
        return self._scale.dtype

    def matvec(self, v: ArrayLike) -> Array:
        """H·v. In a batch, v is one vector for all members or one for each."""
        v, scale = jnp.asarray(v, self.dtype), self._scale
        if v.shape[-1:] != self.shape[-1:]:
            raise ValueError(f"v must have length {self.shape[-1]}, but has shape {v.shape}.")
        if scale.ndim > 1:
            return jax.vmap(InverseHessian.matvec)(self, jnp.broadcast_to(v, scale.shape))
        return scale * self._estimate.solve(scale * v)

    def __matmul__(self, other: ArrayLike) -> Array:
        if np.ndim(other) == 2 and len(self.shape) == 2:
            return jax.vmap(self.matvec, 1, 1)(jnp.asarray(other))
        return self.matvec(other)

    def todense(self) -> Array:
        """The full matrix, which takes O(n²) memory."""
        return jax.vmap(self.matvec, 0, -1)(jnp.eye(self.shape[-1], dtype=self.dtype))
