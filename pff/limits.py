"""The stated limits. Compiled state has a fixed size, so most of these also size its arrays."""

MAX_FIDUCIALS = 64
MAX_LINKS = 512
MAX_PACKET_BYTES = 16_384
MAX_NESTING = 32
MAX_RATE_HZ = 100_000
MAX_TAPS = 128
MAX_LEAD_FRAMES = 1000
MAX_GUIDE_FRAMES = 100  # frames from one guide sample to the next
MAX_PATH_POINTS = 256
MAX_AHEAD = 4096  # frames that a forecast can reach: the lead, the path and any coasting
MAX_PLAN_TARGETS = 4096
TRIM_PAST_S = 8.0  # from the start of a science exposure until its sample comes
TRIM_TARGETS = 256  # of a tile, whose offsets the trim remembers
MAX_OFFSET_M = 1.0  # by hand
MAX_SEARCH_M = 0.1
MIN_COUNT, MAX_COUNT = -(2**60), 3 * 2**61  # of `seq` and `t_ns`, so that differences fit in 64 bits
