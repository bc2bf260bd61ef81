"""Misra1a, from NIST's Statistical Reference Datasets (D. Misra, 1978).

Fourteen measurements of adsorbed volume against pressure, with the model
volume = b1·(1 − exp(−b2·pressure)).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

PRESSURE = np.array([77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8,
                     378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0])  # fmt: skip
VOLUME = np.array([10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02,
                   44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78])  # fmt: skip
START = np.array([500, 1e-4])
CERTIFIED = np.array([238.94212918, 5.5015643181e-4])
CERTIFIED_DEVIATION = np.array([2.7070075241, 7.2668688436e-6])


def model(pressure: Array, b1: Array, b2: Array) -> Array:
    return -b1 * jnp.expm1(-b2 * pressure)
