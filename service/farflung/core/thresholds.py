"""The sizes at which one method gives way to another. Code reads them as `thresholds.NAME`, so a test can move one.

A number that tunes a single method, such as the size of a tile, stands beside that method instead.
"""

# How the points are reduced: `engine/plan.py`

MAX_ROWS_HELD, MAX_NUMBERS_HELD = 2**18, 2**24
"""So much is searched without a summary, in about a second."""
ROWS_HELD_PER_MEMBER = 1000
"""More rows are held for a large k, since summarizing then costs far more than searching."""

# How much is searched: `engine/plan.py` and `search/`

LARGE_K = 400
"""Beyond this k, a shortlist holds few candidates for each member, and more search hardly changes the value."""
MAX_K_SEARCHED = 2000
"""Beyond this k, the matrices of a search take hundreds of megabytes."""
MAX_AVOIDED_SEARCHED = 10_000
"""A search measures every point against every avoided vector. Farthest-first need not."""
MAX_K_SCORED_BY_MATRIX = 1024
"""The matrix of so many greedy picks takes 8 MB. A larger set is scored a few rows at a time."""
MAX_POINTS_FOR_PROOF = 5000
"""Exact search needs the matrix of all candidates, which for so many takes 200 MB."""
MAX_POINTS_PROVEN_UNASKED, MAX_SETS_PROVEN_UNASKED = 600, 10**7
"""Without `exact`, only an exact search that is likely to finish is tried."""
MAX_POINTS_FOR_BRIEF_PROOF, MAX_K_FOR_BRIEF_PROOF = 1200, 40
"""Beyond these, a proof for `min` is seldom short."""
MAX_K_FOR_TIES = 40
"""Searching all sets of equal `min` takes k^3 numbers. Larger sets break ties by swaps alone."""
MAX_K_TO_CONFIRM = 50
"""Random starts for `sum` seldom lead to one and the same larger set."""
MIN_POINTS_FOR_BALL_GRAPH = 600
"""With fewer points, exact search for `min` can hold the graph of them all."""
SORTED_PER_LAYERED = 4
"""So many points are sorted at first for each that a shortlist takes, since quotas pass some over."""
WORK_PER_NETWORK, LINKS_PER_NETWORK, LINKS_PER_PICK = 2**35, 2**23, 1000
"""A network for `medoids` or `center` takes about a second to measure, and 200 MB, or more for a large k. If all the
points do not fit in one, samples are searched, and there is no proof."""
WORK_PER_REFERENCE, REFERENCE_PER_PICK = 2**37, 8
"""`energy` measures every pair of points while that takes a few seconds, and beyond that, of a sample."""

# Which kernel measures: `space/`

FEW_NUMBERS = 2**20
"""So many are measured in about 0.2 ms, which is quicker than ruling some out first."""
FEW_PAIRS = 2**16
"""So many are not worth loading, or compiling, another kernel for."""
LOW_DIMENSION = 6
"""With no more coordinates, a ball tree prunes whatever the data, and the dimension needs no test."""
MAX_TREE_COORDINATES = 8
"""With no more coordinates, a tree that is built for one job is quicker than a scan."""
MAX_PICKS_BY_BOUNDS = 50
"""For more picks, a lazy traversal is quicker than bounding every gap after each."""
MIN_PICKS_FOR_BALLS = 48
"""Building a ball tree costs about as much as so many plain passes over the points."""
MIN_PICKS_FOR_BUCKETS = 200
"""A compiled scan makes so many picks in the time that it takes to build the buckets."""
MIN_ROWS_TO_SHARE = 256
"""Fewer rows are scanned before another thread would wake."""
MIN_DIM_FOR_PRODUCT = 12
"""With fewer coordinates, measuring a pair is as quick as estimating it by a matrix product."""
MIN_DIM_FOR_BYTES = 12
"""With fewer coordinates, a product in float32 is as quick as one in 8 bits."""
MIN_PAIRS_PER_ROW_TO_SHORTEN = 6000
"""Finding a few axes and projecting a row onto them takes as long as the shorter screen saves on so many pairs."""
MAX_SHARE_SCREENED = 0.25
"""Where more of the pairs are wanted, measuring whole tiles is quicker than measuring the wanted ones singly."""
