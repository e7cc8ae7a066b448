"""How large an input may be. Each limit is checked before the memory it guards is allocated."""

PHASES = 1_000
CLASSES = 200
BATCH_LENGTH = 1_000
RULES = 100_000
ERLANG_STAGES = 100_000
ATTEMPTS = 1_000_000
SAMPLES = 5_000_000
WHOLE_NUMBER = 10**15

# Arrival phases times the number of classes, or times the order of a phase-type law.
SYSTEM_ORDER = 4_000
# Entries in all the matrices of one model, or of its chain.
ENTRIES = 50_000_000

# The largest pool that is simulated for a verdict, and the events that one of up to 250 servers may take.
SIMULATED_SERVERS = 10_000
POOL_EVENTS = 2**25

# A JSON Lines file is streamed, so there the limit is on a line.
FILE_BYTES = 64 * 2**20
NESTING = 24
EXPRESSION_LENGTH = 1_000

# Rates stay where no product of a few of them overflows.
MAGNITUDE = 1e100
# A class's arrival rate over the fastest rate of the arrival process. It lets the chance that a
# service is never interrupted be computed to an absolute error far below any that could matter.
RARITY = 1e-30
