"""Connects to Ray. Nothing imports this module unless the user asks for Ray."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator
from typing import Any
from unittest import mock

from kras.errors import InputError, quoted

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0"}
# Otherwise a task that was given no GPU sees them all, and JAX takes most of their memory.
_OWN_GPUS_ONLY = {"RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "1"}
# Without this Ray asks the routing table for a public address, and listens on every interface.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
RETRIES = 10


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """The `ray` module, connected to `address` or to a new local Ray. One that is running already is kept."""
    host, _, port = address.rpartition("//")[2].rpartition(":")
    if address not in ("local", "auto") and not (host and port.isdigit()):
        raise InputError(f"Ray's address must be local, auto or HOST:PORT, not {quoted(address)}")
    near = address == "local" or host in ("localhost", "127.0.0.1", "[::1]")
    with mock.patch.dict(os.environ, _QUIET | _OWN_GPUS_ONLY | (_LOOPBACK if near else {})):
        try:
            import ray
            from ray._private import ray_constants
        except ImportError:
            raise InputError(
                'Ray is not installed. In the folder of kras, run: pip install ".[ray]"'
            ) from None
        ours = not ray.is_initialized()
        with mock.patch.object(
            ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER and not near
        ):
            if ours and address == "local":
                _start_locally(ray)
            elif ours:
                _join(ray, address, host, port)
    try:
        yield ray
    except ray.exceptions.RayError as error:
        raise InputError(f"Ray could not finish the work: {str(error).strip().splitlines()[-1]}") from None
    finally:
        if ours:
            ray.shutdown()


def _start_locally(ray: Any) -> None:
    from ray._private import node

    # Even with no dashboard and no usage reports, Ray's API server asks the cloud providers' metadata
    # addresses where it runs, and no option prevents that. kras needs nothing of that server.
    with mock.patch.object(node.Node, "start_api_server"):
        ray.init(
            "local",
            _node_ip_address="127.0.0.1",
            include_dashboard=False,
            resources={"TPU": 0},  # finding a TPU's type asks a metadata address too
            object_store_memory=200 << 20,
            logging_level=logging.ERROR,
            log_to_driver=False,
        )


def _join(ray: Any, address: str, host: str, port: str) -> None:
    try:
        if address != "auto":  # Ray itself keeps trying for many minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, OverflowError, ValueError, RuntimeError, ImportError) as error:
        raise InputError(f"cannot join the Ray cluster at {quoted(address)}: {error}") from None


def worker_count(ray: Any, resource: str) -> int:
    """How many of a resource, "CPU" or "GPU", the whole cluster has."""
    return int(ray.cluster_resources().get(resource, 0))
