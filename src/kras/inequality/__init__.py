"""One device's inequality: its port, its matrices, and its hand-over to the sweep engine."""
