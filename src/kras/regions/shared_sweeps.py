"""Splits a sweep into Ray tasks. A sample depends on its number alone, so a lost task is simply run again."""

import contextlib

from kras import cluster
from kras.inequality.engine import Compilable
from kras.progress import Advance
from kras_kernels import kernel
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Tally

_LARGEST_TASK = 1 << 30
_TASKS_PER_WORKER = 4


def count_on_ray(
    address: str, inequality: Compilable, backend: str, sampler: Sampler, samples: int, advance: Advance
) -> tuple[Tally, str]:
    """With GPUs in the cluster each task takes one, and otherwise one core."""
    with cluster.connected(address) as ray:
        gpus = cluster.worker_count(ray, "GPU") if backend in ("auto", "cuda", "xla") else 0
        workers = gpus or max(1, cluster.worker_count(ray, "CPU"))
        task = ray.remote(num_cpus=1, num_gpus=min(gpus, 1), max_retries=cluster.RETRIES, max_calls=0)(_count)
        size = min(_LARGEST_TASK, -(-samples // (_TASKS_PER_WORKER * workers)))
        shared = ray.put(inequality)
        tally = Tally()
        used = backend
        starts = iter(range(0, samples, size))
        running: list[object] = []
        while tally.samples < samples:
            with contextlib.suppress(StopIteration):
                while len(running) < 2 * workers:
                    start = next(starts)
                    running.append(
                        task.remote(shared, backend, sampler, range(start, min(samples, start + size)))
                    )
            (done,), running = ray.wait(running)
            part, used = ray.get(done)
            tally = tally.merged(part, 1)
            advance(part.samples)
    return tally, used


def _count(inequality: Compilable, backend: str, sampler: Sampler, numbers: range) -> tuple[Tally, str]:
    chosen = inequality.backend(backend)
    return kernel.sweep(chosen, inequality.numbers, sampler, numbers, threads=1), chosen.name
