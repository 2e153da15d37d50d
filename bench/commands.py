"""Whole commands in fresh processes: start-up, memory, proofs, and the growth of reading with the file."""

import json
import tempfile
from pathlib import Path

from common import ANDES_CASES, CASES, measured, target

PLAIN_SWEEP = """
import json, sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
file = json.load(open(sys.argv[1]))
P, X, p = *(np.array(file["subsystems"][0][key]) for key in "PX"), file["study"]["device"][0]

def outputs(z):
    c, s = jnp.cos(z[0]), jnp.sin(z[0])
    Vd, Vq = c * z[3] + s * z[4], c * z[4] - s * z[3]
    Id, Iq = -Vq / p["xq"], (Vd - z[2]) / p["xd1"]
    swing, flux = -p["D"] * z[1] - Vd * Id - Vq * Iq, (p["xd"] - p["xd1"]) * Iq - z[2]
    return jnp.array([z[1], swing / p["M"], flux / p["Td0"], s * Iq - c * Id, -s * Id - c * Iq])

def margin(z):
    J = jax.jacfwd(outputs)(z)
    W = jnp.vstack([jnp.eye(5)[3:], J[3:]])
    half = jnp.eye(5, 3) @ (P @ J[:3] + file["epsilon"] / 2 * jnp.eye(3, 5))
    return jnp.linalg.eigvalsh(W.T @ X @ W - half - half.T)[0]

points = np.array(json.loads(sys.argv[2])) + np.random.default_rng(0).uniform(-0.02, 0.02, (10**6, 5))
batch = jax.jit(jax.vmap(margin))
print(sum(int((batch(part) >= 0).sum()) for part in np.split(points, 50)))
"""


def kras_command(*arguments, **environment):
    return measured("-m", "kras", *arguments, **environment)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), {"KRAS_CACHE": f"{name}/cache"}
        seconds, memory, output = kras_command("run", "ieee39", "-o", folder / "out", "--json", **cache)
        found = json.loads(output)
        print(
            f"run ieee39, with an empty cache: {seconds:.0f} s, {memory:.0f} MB, "
            f"loads {found['system']}, proved box {found['proved_box']}"
        )
        files = ANDES_CASES / "kundur/kundur.raw", "--dyr", ANDES_CASES / "kundur/kundur_full.dyr"
        seconds, _, output = kras_command("run", *files, "-o", folder / "kundur", "--json", **cache)
        print(f"run on Kundur's two files: {seconds:.0f} s, MW {json.loads(output)['mw']}", flush=True)
        print(f"equilibria ieee9: {kras_command('equilibria', 'ieee9', **cache)[0]:.1f} s")
        for study, radius in (("ieee9", 0.02), ("ieee39", 0.01)):
            kras_command("certify", study, "--box", radius, "-o", file := folder / f"{study}.json", **cache)
            seconds, _, output = kras_command("prove", file, "--box", radius, "--json", **cache)
            print(
                f"prove {study} --box {radius}: {json.loads(output)['outcome']} in {seconds:.1f} s, "
                f"{json.loads(output)['cells']} cells"
            )

        sweep = ("sweep", file, "--device", "SG1", "--box", 0.02, "--json")
        centre = json.loads(kras_command(*sweep, "--box", 0, **cache)[2])["worst_point"]
        ours = min(kras_command(*sweep, **cache)[0] for _ in range(3))
        plain = min(measured("-c", PLAIN_SWEEP, file, centre)[0] for _ in range(3))
        print(f"a million points: kras sweep {ours:.1f} s, the plain recipe {plain:.1f} s")
        target("kras sweep over the plain recipe", ours / plain, most=0.5)
        seconds, memory, _ = kras_command(*sweep, "--samples", "1e9", **cache)
        target(f"GB for 1e9 points, which took {seconds:.0f} s", memory / 1024, most=1)

    reading = (
        "import sys, time; from kras.grid.readers import read_network; t = time.time(); "
        "read_network(sys.argv[1]); print(time.time() - t)"
    )
    idle = measured("-c", reading, CASES / "case9.m")[1]
    for case in ("case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k"):
        size = (CASES / f"{case}.m").stat().st_size / 2**20
        _, memory, output = measured("-c", reading, CASES / f"{case}.m")
        print(
            f"reading {case}, {size:.0f} MB: {float(output) / size:.2f} s and "
            f"{(memory - idle) / size:.0f} MB for each MB of file"
        )


if __name__ == "__main__":
    main()
