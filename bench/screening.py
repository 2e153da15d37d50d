"""A year of hourly conditions on ieee118: screening, against an equilibrium and eigenvalues for each."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import kras
from common import target
from kras.system.loading import Loading
from kras.system.spectrum import spectrum_at

HOURS = 8760


def conditions(study, count, seed, common, own):
    generator, buses = np.random.default_rng(seed), [load.bus for load in study.loads]
    factors = generator.uniform(1 - common, 1 + common, (count, 1)) * generator.uniform(
        1 - own, 1 + own, (count, len(buses))
    )
    return kras.Conditions(buses, factors)


def main():
    study = kras.load_study("ieee39")
    certificate = kras.certify(study, conditions=conditions(study, 300, 0, 0.2, 0.15)).certificate
    share = np.mean(kras.screen(certificate, conditions(study, 2000, 1, 0.2, 0.15)).certified)
    target("ieee39, % of 2,000 new conditions covered after 300", 100 * share, least=95)

    study = kras.load_study("ieee118")
    certificate = kras.certify(study, conditions=conditions(study, 300, 0, 0.2, 0.15)).certificate
    year = conditions(study, HOURS, 1, 0.2, 0.15)
    began = time.perf_counter()
    certified = np.array(kras.screen(certificate, year).certified)
    screened = time.perf_counter() - began

    loading, stable, began = Loading(study), np.zeros(HOURS, bool), time.perf_counter()
    with threadpool_limits(1):  # the faster choice at this size
        for hour, factors in enumerate(year.for_loads(study)):
            point, found = loading.at_factors(factors[None])
            stable[hour] = found[0] and spectrum_at(study, point).stable
    plain = time.perf_counter() - began
    assert not np.any(certified & ~stable)
    print(
        f"ieee118: {certified.sum()} of {HOURS} certified in {screened:.1f} s; "
        f"{stable.sum()} found stable in {plain:.0f} s"
    )
    target("eigenvalues over screening", plain / screened, least=10)


if __name__ == "__main__":
    main()
