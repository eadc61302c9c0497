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

# Files can claim, or expand to, far more than they store.
MAX_IMPLIED_VERTICES = 50_000_000  # rows of a matrix beyond those that its entries could name
MAX_ADJACENCY_COLUMNS = 200_000  # a table with a cell for every pair of vertices
MAX_DOCUMENT_BYTES = 256 * 2**20  # GraphML, GEXF, GML and Pajek, once decompressed
MAX_DOCUMENT_NODES = 5_000_000  # each is a Python object while the file is read
MAX_PAJEK_VERTICES = 10_000_000  # one short row can claim them all
MAX_DOCUMENT_EDGES = 25_000_000
MAX_DOCUMENT_DEPTH = 1_000
MAX_DOCUMENT_ITEM_BYTES = 16 * 2**20  # an XML tag, a GML value or a Pajek row
MAX_DOCUMENT_ID_BYTES = 2**30  # the ids of both ends of every edge
MAX_WORKBOOK_BYTES = 2**30  # once decompressed
MAX_SHEET_CELLS = 50_000_000  # with the empty ones between those in use
MAX_ARRAY_BYTES = 16 * 2**30  # .npz, .npy, h5ad, 10x and LIBSVM, which are held in memory
MAX_EXPANSION = 200  # times its stored size that a large workbook or graph file may grow
