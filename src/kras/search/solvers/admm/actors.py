"""Owners as Ray actors, several subsystems to an actor. Ray restarts one that dies, and repeats its call."""

import contextlib
from typing import Any

import numpy as np

from kras import cluster
from kras.search.problem import LocalProblem, Matrices
from kras.search.solvers.admm.messages import Acceptance, Offer, Request
from kras.search.solvers.admm.owner import Owners


class RemoteOwners(contextlib.ExitStack):
    """What `Owners` offers, spread over a cluster. Closing it ends the actors."""

    def __init__(self, ray: Any, problems: list[list[LocalProblem]], t_max: float, solver: str) -> None:
        super().__init__()
        self._ray = ray
        count = min(len(problems), max(1, cluster.worker_count(ray, "CPU")))
        self._shares = np.array_split(np.arange(len(problems)), count)
        # An actor reserves no core, so that a busy cluster delays the search but cannot block it.
        actor = ray.remote(num_cpus=0, max_restarts=cluster.RETRIES, max_task_retries=cluster.RETRIES)(Owners)
        self.actors = [
            actor.options(scheduling_strategy="SPREAD").remote([problems[k] for k in share], t_max, solver)
            for share in self._shares
        ]
        for started in self.actors:
            self.callback(ray.kill, started)

    def offers(self, requests: list[Request]) -> list[Offer]:
        return self._exchange("offers", requests)

    def parts(self, acceptances: list[Acceptance]) -> list[Matrices]:
        return self._exchange("parts", acceptances)

    def _exchange(self, method: str, messages: list[Any]) -> list[Any]:
        """After set-up, everything that reaches an owner or leaves one passes through here."""
        pairs = zip(self.actors, self._shares, strict=True)
        calls = [getattr(actor, method).remote([messages[k] for k in share]) for actor, share in pairs]
        return [answer for answers in self._ray.get(calls) for answer in answers]
