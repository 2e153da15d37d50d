"""The results that docs/paper.md sets beside the paper's."""

import kras

nine = kras.load_study("ieee9")
equilibria = kras.find_equilibria(nine)
covered = kras.covers(kras.certify(nine, equilibria=True).certificate, equilibria)
print(
    f"ieee9: {len(equilibria)} equilibria, {sum(one.stable for one in equilibria)} stable; covered: {covered}"
)

new_england = kras.load_study("ieee39")
result = kras.certify(new_england, loads=(0.5, 1.5))
print(f"ieee39 from 0.5 to 1.5: {result.status}, with {len(result.certificate.pieces)} pieces")
ranges = kras.load_range(kras.certify(new_england, widen=True))
print(f"ieee39 with pieces: certified {ranges.system}, stable {ranges.stable}")

owners = kras.certify(kras.load_study("ieee118"), method="admm").certificate.regions
print(f"ieee118: {len(owners)} owners")
