"""Proves the coupling inequality over cells in which the network's side of the ports changes.

It states what `verify/coupling.py` does at one steady state, with affine matrices in place of balls.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from kras.certificate.model import Certificate, folded, own_matrices
from kras.devices.node import BareNode
from kras.devices.source import Source
from kras.proof.affine import Affine, joined, solved
from kras.proof.assembly import summed
from kras.proof.definiteness import quadratic_form_positive
from kras.proof.devices import blend
from kras.proof.findings import Cause, Findings
from kras.proof.local import terminal_map
from kras.proof.steady import admittance
from kras.system.subsystem import Subsystem
from kras.verify.coupling import padded_supplies
from kras.verify.rounding import upward


class CouplingProver:
    """`ends` are the certificate with the matrices of a piece's first and last end.

    `loads` are the subsystems that enter the network by their Jacobians.
    """

    def __init__(self, ends: tuple[Certificate, Certificate]) -> None:
        self._certificate = certificate = ends[0]
        study = certificate.study
        position = study.network.position
        self.listed = [study.by_name[name] for name in certificate.matrices]
        others = folded(certificate)
        self.loads = [one for one in others if not isinstance(one.device, BareNode | Source)]
        fixed = {position[one.bus] for one in others if isinstance(one.device, Source)}
        members = defaultdict(list)
        for k, subsystem in enumerate(self.listed):
            members[position[subsystem.bus]].append(k)
        kept = [node for node in members if node not in fixed]
        inner = [node for node in range(study.network.size) if node not in members and node not in fixed]
        self._kept, self._inner = _pairs(kept), _pairs(inner)
        self._firsts = {node: members[node][0] for node in kept}
        Y = admittance(study.network)
        self._Y = Affine.exact(Y.centre).widened(upward(Y.radius))
        self._supplies = [padded_supplies(own_matrices(end), framed=bool(end.frames)) for end in ends]
        if ends[0].matrices is ends[1].matrices:
            self._supplies[1] = self._supplies[0]

        # Each subsystem has a free phasor: its bus's voltage for the first on a bus, and else its current.
        count = len(self.listed)
        of_voltage, of_current = np.zeros((count, count)), np.eye(count)
        for node, first in self._firsts.items():
            of_voltage[members[node], first] = 1
            of_current[first, members[node]] = -1
            of_current[first, first] = 0
        self._voltage, self._current = (
            Affine.exact(np.kron(part, np.eye(2))) for part in (of_voltage, of_current)
        )

    @property
    def entries(self) -> int:
        """Of the largest matrix that a cell needs."""
        return max(self._Y.centre.size, self._supplies[0].size * len(self.listed))

    def examine(
        self,
        ports: Mapping[Subsystem, tuple[Affine, Affine]],
        jacobians: Mapping[Subsystem, Affine],
        shares: Affine,
    ) -> Findings:
        """With terminal ports it needs the u and y of each listed subsystem. `shares` pick the blend."""
        T = self._ports(self._reduced(jacobians), ports)
        copies = np.eye(1 + len(self._certificate.filters))
        T = T.moved(lambda blocks: np.kron(copies.reshape((1,) * (blocks.ndim - 2) + copies.shape), blocks))
        first, last = self._supplies
        X = (
            Affine.exact(first[None])
            if first is last
            else blend(first[None], last[None], shares[:, None]).real
        )
        return Findings.of_matrix(quadratic_form_positive(T, -X), Cause.COUPLING)

    def _reduced(self, jacobians: Mapping[Subsystem, Affine]) -> Affine:
        """What takes the voltages of the kept nodes to their currents."""
        Y, size = self._Y, self._Y.centre.shape[-1]
        if self.loads:
            position = self._certificate.study.network.position
            pairs = _pairs([position[one.bus] for one in self.loads]).reshape(-1, 2)
            entries = joined([jacobians[one].reshaped(-1, 4) for one in self.loads], -1)
            places = (size * pairs[:, :, None] + pairs[:, None, :]).ravel()
            Y = Y + summed(entries, places, size**2).reshaped(-1, size, size)
        kept, inner = self._kept, self._inner
        reduced = Y[:, kept[:, None], kept]
        if not len(inner) or not len(kept):
            return reduced
        return reduced - Y[:, kept[:, None], inner] @ solved(
            Y[:, inner[:, None], inner], Y[:, inner[:, None], kept]
        )

    def _ports(self, reduced: Affine, ports: Mapping[Subsystem, tuple[Affine, Affine]]) -> Affine:
        """For each listed subsystem, the map from the free quantities to its port."""
        count = len(self.listed)
        firsts = _pairs(list(self._firsts.values()))

        def placed(matrices: np.ndarray) -> np.ndarray:
            whole = np.zeros((*matrices.shape[:-2], 2 * count, 2 * count))
            whole[..., firsts[:, None], firsts] = matrices
            return whole

        drawn = -(self._current + reduced.moved(placed))
        blocks = []
        for k, one in enumerate(self.listed):
            pair = [part[:, 2 * k : 2 * k + 2] for part in (self._voltage, drawn)]
            block = joined(pair if one.device.port == "voltage" else pair[::-1], -2)
            if self._certificate.terminal:
                block = terminal_map(one.device.port, *ports[one]) @ block
            blocks.append(block)
        if self._certificate.frames:
            speeds = self._frame_speeds(blocks)
            island_of = self._certificate.study.network.island_of
            still = Affine.exact(np.zeros((1, 2 * count)))
            blocks = [
                joined([block, speeds.get(island_of(one.bus), still)], -2)
                for one, block in zip(self.listed, blocks, strict=True)
            ]
        return joined([block[:, None] for block in blocks], -3)

    def _frame_speeds(self, blocks: list[Affine]) -> dict[int, Affine]:
        """By island. A frame need only be one and the same linear function for all of its island."""
        certificate = self._certificate
        study = certificate.study
        speeds = {}
        for frame in certificate.frames:
            speed = Affine.exact(np.zeros((1, 2 * len(blocks))))
            for bus, weight in frame.weights.items():
                if (first := self._firsts.get(node := study.network.position[bus])) is None:
                    continue
                angle = blocks[first][:, 1:2]
                if not certificate.terminal:
                    factor = 1 / study.reference_voltages[node]
                    angle = (
                        Affine.exact(np.array([[factor.imag, factor.real]]))
                        @ self._voltage[:, 2 * first : 2 * first + 2]
                    )
                speed = speed + Affine.exact(np.array([[frame.gain * weight]])) * angle
            speeds[frame.island(study.network)] = speed
        return speeds


def _pairs(nodes: list[int]) -> np.ndarray:
    return (2 * np.array(nodes, int)[:, None] + np.arange(2)).ravel()
