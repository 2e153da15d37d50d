"""The results that docs/paper.md sets beside the paper's."""

import json

import numpy as np

import kras
from common import ROOT

# The paper's table of five equilibria: δ and E'q of SG, θ and V of VSG, and θ and V of CD.
PRINTED = [
    (0.26, 1.02, 0.17, 1.00, 0.08, 1.00),
    (-0.10, 0.98, 5.70, 0.99, 0.06, 0.99),
    (0.82, 0.94, -5.18, 0.98, 0.11, 0.99),
    (1.95, 0.64, -4.09, 0.95, 0.13, 0.95),
    (2.43, 0.06, 0.34, 0.99, 0.093, 0.99),
]

nine = kras.load_study("ieee9")
equilibria = kras.find_equilibria(nine)
covered = kras.covers(kras.certify(nine, equilibria=True).certificate, equilibria)
print(
    f"ieee9: {len(equilibria)} equilibria, {sum(one.stable for one in equilibria)} stable; covered: {covered}"
)

ours = np.array(
    [[*one.points["SG"][[0, 2]], *one.points["VSG"][1:3], *one.points["CD"][:2]] for one in equilibria]
)
distances = np.abs(ours - np.array(PRINTED)[:, None]).max(axis=2).min(axis=1)
print(f"  the printed equilibria are met to {distances.max():.3f}")
published = json.loads((ROOT / "tests/data/expected.json").read_text())["ieee9"]["published"]
for weights in ((1, 1, 1), (1, 0.99394, 1.00041)):
    matrices = {
        name: {key: weight * np.array(given[key]) for key in "PX"}
        for weight, (name, given) in zip(weights, published.items(), strict=True)
    }
    verdict = kras.check(kras.given_certificate(nine, matrices, epsilon=1e-9))
    print(f"  the printed matrices with the weights {weights}: {verdict.reason}")

new_england = kras.load_study("ieee39")
result = kras.certify(new_england, loads=(0.5, 1.5))
print(f"ieee39 from 0.5 to 1.5: {result.status}, with {len(result.certificate.pieces)} pieces")
ranges = kras.load_range(kras.certify(new_england, widen=True))
print(f"ieee39 with pieces: certified {ranges.system}, stable {ranges.stable}")

owners = kras.certify(kras.load_study("ieee118"), method="admm").certificate.regions
print(f"ieee118: {len(owners)} owners")
