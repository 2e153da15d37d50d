"""With a real Ray, on loopback."""

import contextlib
import dataclasses
import ipaddress
import json
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest

import kras
from kras import cluster, progress
from kras.search.solvers.admm.actors import RemoteOwners
from support import KUNDUR, ROOT


@pytest.fixture(scope="module")
def ray():
    with cluster.connected("local") as module:
        yield module


def descendants():
    return psutil.Process().children(recursive=True)


def kill_one(title):
    """Ray names a worker after its task. Only this process's own descendants are looked at."""
    for process in descendants():
        with contextlib.suppress(psutil.Error):
            if title in " ".join(process.cmdline()):
                process.kill()
                return True
    return False


def test_ray_keeps_to_loopback_and_starts_no_api_server(ray):
    ends = [
        end
        for p in descendants()
        for link in p.net_connections("inet")
        for end in (link.laddr, link.raddr)
        if end
    ]
    addresses = [ipaddress.ip_address(end.ip) for end in ends]
    assert addresses and all(
        (getattr(address, "ipv4_mapped", None) or address).is_loopback for address in addresses
    )
    assert not any(part.endswith("dashboard.py") for process in descendants() for part in process.cmdline())


def test_a_sweep_counts_the_same_on_ray_even_when_a_worker_is_killed(ray, box9):
    killed, region = [], box9.region("SG")

    def strike(count):
        if not any(killed):
            killed.append(kill_one("ray::_count"))

    alone = kras.sweep(region, 4 * 10**8 + 3, 0.05, seed=5)
    token = progress.display.set(lambda description, total: contextlib.nullcontext(strike))
    try:
        shared = kras.sweep(region, 4 * 10**8 + 3, 0.05, seed=5, ray="local")
    finally:
        progress.display.reset(token)
    assert any(killed) and 0 < alone.inside < alone.samples
    assert (shared.samples, shared.inside, shared.worst_margin) == (
        alone.samples,
        alone.inside,
        alone.worst_margin,
    )


def test_a_sweep_at_rest_counts_the_same_on_ray(ray, box9):
    alone, shared = (kras.sweep(box9.region("SG"), 10**5, axes="P,D", ray=where) for where in (None, "local"))
    assert 0 < alone.inside == shared.inside < 10**5 and np.array_equal(alone.worst_point, shared.worst_point)


def test_a_task_that_was_given_no_gpu_sees_none(ray):
    def seen():
        from kras_kernels.gpu.devices import usable_gpus

        return usable_gpus(), os.environ.get("CUDA_VISIBLE_DEVICES")

    assert ray.get(ray.remote(seen).remote()) == ([], "")


def test_admm_on_ray_survives_a_killed_owner_and_passes_only_the_agreed_messages(ray, ieee39, monkeypatch):
    record, exchange = [], RemoteOwners._exchange

    def recorded(owners, method, messages):
        if len(record) == 3 or method == "parts":
            assert kill_one("ray::Owners")
        record.append((method, messages, answers := exchange(owners, method, messages)))
        return answers

    def contents(message):
        return {key: np.shape(value) for key, value in dataclasses.asdict(message).items()}

    monkeypatch.setattr(RemoteOwners, "_exchange", recorded)
    shared, alone = kras.certify(ieee39, ray="local"), kras.certify(ieee39, method="admm")
    assert shared.certified and (shared.method, shared.history) == ("admm", alone.history)
    *iterations, (last, acceptances, _) = record
    for method, requests, offers in iterations:
        assert method == "offers"
        assert all(contents(request) == {"Z": (4, 4), "Y": (4, 4), "rho": ()} for request in requests)
        assert all(contents(offer) == {"X": (4, 4), "slack": ()} for offer in offers)
    assert last == "parts" and all(set(contents(item)) == {"request", "weight"} for item in acceptances)


def test_the_command_joins_a_running_cluster_with_a_users_own_device(ray, command):
    models = ("--models", ROOT / "examples" / "machine_with_controls.py")
    assert command("certify", ROOT / "examples" / "own_device.toml", "-o", "c.json", *models).status == 0
    sweep = ("sweep", "c.json", "--device", "SG", "--box", "0.02", "--json", *models)
    joined = [sys.executable, "-m", "kras", *sweep, "--ray", ray.get_runtime_context().gcs_address]
    shared = json.loads(subprocess.run(joined, capture_output=True, text=True, check=True).stdout)
    assert 0 < shared["inside"] == command(*sweep).json["inside"] < shared["samples"]


def test_pieces_on_ray_pass_the_recheck_here(ray, tmp_path):
    study = kras.init_study(
        KUNDUR / "kundur.raw", tmp_path / "study.toml", dyr=KUNDUR / "kundur_full.dyr", swing="torque"
    )
    found = kras.outages(study, ray=ray.get_runtime_context().gcs_address)
    assert [outage.verdict for outage in found.outages].count("certified") == 11
    assert found.certificate.pieces and kras.check(found.certificate).certified
