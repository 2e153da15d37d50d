"""The share of the stable outages that certify, and the time beside that of their eigenvalues.

Usage: python bench/outages.py [STUDY ...]
"""

import sys
from collections import Counter

import kras
from common import kundur, target

for name in sys.argv[1:] or ("ieee39", "kundur"):
    found = kras.outages(kundur(infinite_bus=None) if name == "kundur" else name)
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
