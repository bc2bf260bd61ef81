"""Compiling for an NVIDIA H100 without the device.

Import this before JAX. It needs the extra `chips`. Nothing is run: the figures are counts.
"""

import importlib.util
import os

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MOSAIC_GPU_DUMP_PTXAS"] = "1"  # It prints each kernel's registers and spills.
# The GPU's compiler looks for ptxas on the path.
for _folder in importlib.util.find_spec("nvidia").submodule_search_locations:
    os.environ["PATH"] = os.pathsep.join([os.path.join(_folder, "cu13", "bin"), os.environ["PATH"]])


import jax  # noqa: E402
from jax.experimental import topologies  # noqa: E402

_H100 = """gpu_device_info {
threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472 threads_per_core_limit: 2048
core_count: 132 fpus_per_core: 128 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
block_dim_limit_z: 65535 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
clock_rate_ghz: 1.98 device_memory_size: 84929347584 cuda_compute_capability { major: 9 }
registers_per_core_limit: 65536 registers_per_block_limit: 65536 }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"""


def compile_for_h100(function, *shapes):
    """`function` of float32 arrays with these shapes."""
    found = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    where = jax.sharding.make_single_device_sharding(found.devices[0])
    kinds = (jax.ShapeDtypeStruct(shape, "float32", sharding=where) for shape in shapes)
    return jax.jit(function).lower(*kinds).compile()


def cpu_seconds():
    """Of this process and the assemblers that it has run."""
    return sum(os.times()[:4])
