"""Stated limits. Each is far above real use, and is checked before the work starts."""

MAX_LINE_BYTES = 64 * 2**20
MAX_COLUMNS = 1_000_000
MAX_VERTICES = 2**31 - 1  # positions are stored in 32 bits
MAX_SAMPLES = 2**31 - 1
MAX_CLASSES = 2_000  # each has a row of coefficients and of predictions
MAX_PARTITIONS = 100_000
MAX_WALKS = 1_000_000
MAX_SHARD_ENDPOINTS = 2**28  # a Parquet page holds under 2 GiB
MAX_JUMPS_PER_WALK = 1_000_000  # expected
MAX_JUMPS = 10**14  # expected, in one simulation
MAX_EXACT_VERTICES = 5_000  # the exact kernel is a dense matrix
MAX_MANIFEST_BYTES = 256 * 2**20
