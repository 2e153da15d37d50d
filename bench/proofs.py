"""Proofs of whole ranges of loads, beside the searches for their certificates, in CPU time.

Usage: python bench/proofs.py [FOLDER WITH ACTIVSG200]
"""

import sys

import kras
from common import kundur, public_grid, target, timed

A_MINUTE = 60.0


def measure(name, study, loads=None, **options):
    result, searching = timed(lambda: kras.certify(study, loads=loads, **options))
    loads = loads or result.certificate.claims.loads
    proof, proving = timed(lambda: kras.prove(result.certificate, loads=loads, seconds=600))
    print(
        f"{name}: {proof.outcome} in {proving:.1f} s with {proof.cells} cells, "
        f"{proving / searching:.2f} times the search's {searching:.1f} s"
    )
    share = proving / max(5 * searching, A_MINUTE) if proof.proved else float("inf")
    target(f"{name}, proof over five searches or a minute", share, most=1)


two_areas = kundur(infinite_bus=None)
measure("ieee39 from 0.5 to 1.5", kras.load_study("ieee39"), (0.5, 1.5))
measure("Kundur from 0.7 to 1.2 with dispatch", two_areas, (0.7, 1.2), dispatch=True)
measure("Kundur from 0.9 to 1.1 with 2 % of damping", two_areas, (0.9, 1.1), dispatch=True, damping=0.02)
measure("Kundur's transfers up to 200 MW", two_areas, transfer="1:2:200")
measure("ieee118 from 0.9 to 1.1", kras.load_study("ieee118"), (0.9, 1.1))
for folder in sys.argv[1:]:
    measure("activsg200 from 0.98 to 1.02", public_grid(folder, "activsg200"), (0.98, 1.02), dispatch=True)
