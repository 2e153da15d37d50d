"""Sizes beyond which input is refused at once. The manual lists them."""

FILE_BYTES = 256 << 20
STUDY_BYTES = 32 << 20
BUSES = 200_000
DEVICES = 20_000
NESTING = 50  # brackets in an expression, a study or a certificate
STATEMENTS = 10_000  # in a MATPOWER file
MATRIX_CELLS = 20_000_000
CONDITIONS = 1_000_000
DEVICE_STATES = 60
FILTER_POLES = 4
LOAD_SCALE = 100.0
SAMPLES = 10**15
SAVED_SAMPLES = 10**8
MAGNITUDE = 1e30  # of any number in a network or a study
TOLERANCES = 10  # in one device, which then has 1,024 corners
