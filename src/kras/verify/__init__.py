"""The recheck. It states both inequalities a second time, and uses neither a solver nor the sweep engine."""
