"""The share of the stable outages that certify, and the time beside that of their eigenvalues.

Usage: python bench/outages.py [FOLDER WITH ACTIVSG200]
"""

import sys
from collections import Counter

import kras
from common import kundur, public_grid, target

studies = [kras.load_study("ieee39"), kundur(infinite_bus=None)]
for study in studies + [public_grid(folder, "activsg200") for folder in sys.argv[1:]]:
    name, found = study.name, kras.outages(study)
    verdicts = Counter(outage.verdict for outage in found.outages)
    stable = sum(bool(outage.stable) for outage in found.outages)
    print(
        f"{name}: {dict(verdicts)}; {stable} are stable, and {found.certificates} sets of matrices cover them"
    )
    print(
        (
            f"  the search took {found.search_seconds:.1f} s, "
            f"and the eigenvalues {found.eigenvalue_seconds:.1f} s"
        ),
        flush=True,
    )
    if name == "ieee39":
        target("ieee39, % of stable outages certified", 100 * verdicts["certified"] / stable, least=100)
