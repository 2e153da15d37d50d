"""The parameters of both ADMM methods."""

import dataclasses
from dataclasses import dataclass

from kras.errors import InputError


@dataclass(frozen=True, kw_only=True)
class AdmmOptions:
    """The defaults are those of Yang et al. (2025), who do not state their first `rho`."""

    p_check: bool = True
    max_iterations: int = 1000
    rho: float | None = None  # the first penalty: 0.1 for admm, 1 for admm-plain
    epsilon: float = 1e-4  # the slack that counts as passing
    tolerance: float = 0.0042  # for both residuals
    mu: float = 10.0  # the ratio of the residuals at which the penalty changes
    tau: float = 2.0  # and the factor by which it does
    t_max: float = 0.01

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self)[1:]:
            if (value := getattr(self, field.name)) is not None and not 0 < value < 1e12:
                raise InputError(f"the ADMM option {field.name} must be a positive number")
        if min(self.mu, self.tau) < 1 or self.t_max <= self.epsilon:
            raise InputError("the ADMM options mu and tau must be at least 1, and t_max must exceed epsilon")
