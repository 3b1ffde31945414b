"""Devices that exist only for the compiler."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.experimental import topologies

_GPU = """gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: {shared} shared_memory_per_block_optin: {optional}
  threads_per_core_limit: 2048 core_count: {cores} fpus_per_core: {units}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: {bandwidth} l2_cache_size: {cache} clock_rate_ghz: {clock}
  device_memory_size: 85000000000
  cuda_compute_capability {{ major: {major} feature_extension: NONE }}
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 }}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}
device_description_str: "NVIDIA {name}" """


def require_no_network() -> None:
    """libtpu asks a cloud's metadata server where it is, so it must find no route anywhere."""
    routes = Path("/proc/net/route")
    cut = routes.exists() and len(routes.read_text().splitlines()) <= 1
    if not cut or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        raise SystemExit("the network is not cut; run this through `make accelerators`")


class Target(NamedTuple):
    """A kind of device, with its maker's figure for the memory bandwidth in bytes a second."""

    platform: str
    dtype: type
    bandwidth: float
    chip: dict | None = None

    def devices(self, count: int) -> list:
        """One or eight such devices."""
        require_no_network()
        if self.chip is None:
            shape = "v5e:2x2" if count <= 4 else "v5e:2x4"
            return topologies.get_topology_desc(shape, "tpu").devices[:count]
        optional = self.chip["shared"] - 1024
        config = _GPU.format(**self.chip, optional=optional, bandwidth=int(self.bandwidth))
        return topologies.get_topology_desc(
            "", "cuda", target_config=config, topology=f"1x1x{count}"
        ).devices


_A100 = {"shared": 167936, "cores": 108, "units": 64, "cache": 40 << 20, "clock": 1.41, "major": 8}
_H100 = {"shared": 233472, "cores": 132, "units": 128, "cache": 50 << 20, "clock": 1.98, "major": 9}
TARGETS = {
    "A100": Target("cuda", np.float64, 2039e9, _A100 | {"name": "A100-SXM4-80GB"}),
    "H100": Target("cuda", np.float64, 3350e9, _H100 | {"name": "H100 80GB HBM3"}),
    "v5e": Target("tpu", np.float32, 819e9),
}
