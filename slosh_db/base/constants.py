"""Numbers that Python and SQL both use. SQL files name them in braces, as in {ROUNDING}."""

# Storing
LOCK_CLASS = 1936486144  # the bytes "slo\0", which set our advisory locks apart from others'
PAGE_NUMBERS = 1920  # a vector this long shares a PostgreSQL page with its key and metadata
FEWEST_FOR_FLOAT32 = 512  # a set with fewer numbers would save too little room
FEWEST_FOR_FLOAT16 = 128
FLOAT16_LOOKUPS = ", ".join(  # see slosh._float16_pieces
    f"halves[get_byte(bytes, {i})][get_byte(bytes, {i + 1})]" for i in range(0, 256, 2)
)
EARTH_RADIUS_KM = 6371.0088

# Searching
ROUNDING = 2e-5  # bounds a sketch's float32 error, as a share of its distance from the center
USUAL_ROUNDING = 1e-6  # what an approximate search allows for
CENTROID_TIE = 1e-5  # float32 may order squared distances that differ by this share either way
FILTER_WIDENING = 2.2  # a filter starts with a short list this much longer
PROBE_GROWTH = 0.6  # for n times the sets, a search reads n to this power times the buckets
SCAN_BUDGET = 1000  # so few matching sets are always quicker to measure than to probe for
GROUP_CODES = 65_536  # a k-means code is its group times this, plus its place in the group
UNCERTAIN_BITS = 8  # multi-probe moves this many of a table's least certain functions
TABLE_SHIFT = 56  # a banded code has its table's number above this many bits
FARTHEST_CELL = 2**19  # with multipliers below 2**31, a code stays within its table's range

# Building an index
SMALLEST_INDEXED = 1000  # fewer sets are scanned as quickly
SHORT_BACKLOG = 1000  # writers wait while a rebuild catches up with fewer keys than this
PATIENCE_SECONDS = 5  # how long an automatic rebuild waits for others
SWITCH_SILENCE_SECONDS = 10  # a client that shuts writers out is ended after so long a silence
BUILD_SILENCE_SECONDS = 600  # and one that only holds up other builds, after this
BACKGROUND_NAME = "slosh-db background index"  # the application_name of an ORM's builds
SAMPLE_NUMBERS = 48_000_000  # a training sample has at most this many
MOST_BUCKETS = 262_144
BUCKET_SETS = 12  # how many a bucket holds, in a collection of up to 100,000
SAMPLE_PER_BUCKET = 12
FEWEST_IN_CENTROID = 4  # every reader sees the centroids, so none may be one set's own sketch
UNGROUPED_BUCKETS = 256  # so few are all in one group
REPLACED_SHARE = 3  # an index or a fit is out of date once one in so many sets has been replaced
OUTLIER_RATIO = 100  # a vector this many times farther out than most is not trained on
SKETCH_WIDTHS = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
SKETCH_SHARE = 0.83  # of the squared distance between neighbours, that a sketch must keep

# Calibrating it
QUERIES = 600
FEWEST_QUERIES = 300  # fewer measure no recall, so every search is exact
FEWEST_MISSES = 3  # a sample in which a recall allows fewer cannot measure that recall
GROUP_MISSES = 0.3  # the groups' share of the buckets' misses
USUAL_QUERIES = 0.7  # a first pass reads as many groups and buckets as this share of queries need
RATIO_GROWTH = 1.5  # the cost ratios for one k are at most this many times those for the next
NEIGHBORS = 128  # how many are kept for each query
RECALLS = (0.5, 0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)
BUCKET_MISSES = 0.8  # their share of the misses that a recall allows; the sketch has the rest

# Posting lists and signatures, and searching them for a part
POSTING_MEMBERS = 12  # of the sample, in each bucket
CROWDED_POSTING = 0.9  # a bucket with this share of the sets would tell nothing, and stays empty
SPARSE_POSTING = 0.05  # a bucket with at most this share is cheap enough to break ties
NEARBY_POSTINGS = 8  # how many buckets beside the part's own break ties
CONCENTRATION = 0.7  # distances are concentrated if their lower quartile is this share of the upper
FEWEST_PART_HITS = 10  # fewer would say too little about when to stop
FEW_KEYS = 200  # `maxsim` measures all of so few, and needs no estimates
SIGNATURE_RADII = (0.7, 0.88)  # as shares of the median distance from a landmark
