"""The constants that decide which model is chosen, and what is claimed of it.

Those that only say how long to spend are in `effort`.
"""

# Folds

#: Forecasts start from these fractions of each run. The first reaches about as far ahead, for its
#: data, as users ask. The other two lie as far to either side as leaves them data to fit and test.
ORIGINS = (0.7, 0.85, 0.55)
#: The end of a transient is often its calmest part, so a stretch before the origins is tested too.
BLOCK = (0.35, 0.55)
#: Runs are left out at no more values of the parameters than there are origins.
MOST_LEFT_OUT = len(ORIGINS)
#: Data resembles itself at a lag if their correlation is this high. Below it, weather services
#: count a forecast as lost.
ALIKE = 0.6
#: A forecast starts afresh after this many times the last lag at which the data resembles itself.
#: If data repeats within half its length, that lag is a quarter of it or more: it never restarts.
FORECAST_LENGTH = 4
#: The mean of data that holds this many of those lags is known to about a quarter of its spread.
MIXING_LAGS = 30
#: A transient also forgets its start, but its calmest third has less than this share of the
#: variance of its liveliest: half the amplitude.
STEADY = 0.25

# Memory

#: The edges of three blocks, as fractions. What lies before the first is only ever a history.
BLOCKS = (0.1, 0.4, 0.7, 1.0)
#: A forecast at the start of a run is shown at most this many ticks: a few periods.
LEAD_IN = 64
#: Users forecast near and far, so the error counts up to each of these fractions of a forecast.
HORIZONS = (1, 1 / 8, 1 / 64)
#: A tick may be many samples long, if the data changes in it by less than this share of its spread.
#: That is 60 ticks to a period, which still resolves the tenth harmonic.
TICK_CHANGE = 0.1
#: An interval of up to this many ticks can always be interpolated: one missing sample.
BRIDGED = 2.5
#: A model with over this many times the leader's error is no peer of it. In an average it would
#: count for less than a quarter as much.
PEER_RATIO = 2.0
#: An average is of so many leaders, which halves the part of their errors that is luck.
MOST_MEMBERS = 4
#: A single model is smaller, so it stays unless its error is this many times the average's.
AVERAGE_GAIN = 1.03
#: Below this share of the data's spread, a network gains little on a regression.
NETWORK_ERROR = 0.1

# Noise

#: Noise begins to do better than none at about `MIXING_LAGS` and `STEADY` of the misses. It is
#: tried from well short of those, so that the held-back ensembles decide, and not a threshold.
LEAST_LAGS, LEAST_STEADINESS = MIXING_LAGS // 3, STEADY / 2
#: What a model misses in a tick gives the noise's size roughly. Held-back ensembles try multiples.
NOISE_SIZES = (1.0, 0.7, 1.4, 0.35)
#: Where noise makes most of the variance, those steps are too coarse. These lie between them.
FINER_SIZES = (0.8, 0.9, 1.1, 1.22)
#: With no noise, it gives no more than an upper bound on the doubt of the weights.
DOUBT_SIZES = (1.0, 0.25, 0.06, 0.015)
#: A long run's climate holds if its statistics are within this many times their sampling error,
LUCK = 2.0
#: or within this fraction, which no picture of a distribution would show.
CLIMATE = 0.05
#: A distance from the climate, measured again with other random numbers, may differ by this factor.
AS_NEAR = 1.25

# Boundedness

#: |a| may reach this many times its peak in the data. A model that blows up passes any limit, so
#: the limit only has to lie well clear of rare peaks, and of growth that has not yet ended.
ROOM = 3.0
#: A user's start is a measurement, or comes from another run, and is off by at least this much.
PERTURBATION = 0.03

# Growth

#: The ends of a run that are held back to test growth. The first is that of the latest back-test.
#: Quick growth may rise from the noise only after that, and shows itself within the second.
GROWTH_ENDS = (1 - max(ORIGINS), 0.05)
#: An exponential must forecast that end to this share: well within what a good forecast may miss.
GROWTH_MISS = 0.2
#: A miss of more than this many standard errors is no noise, and says that growth is levelling off.
GROWTH_NOISE = 3.0
#: The condition number of a motion is 1 if its shape is unlike all others. Above this, it lies
#: within 20 degrees of them, and may be just one of several large terms that cancel.
GROWTH_OVERLAP = 3.0

# Candidates

#: The spans of trajectory fits. Clean data has no noise for the last to average out.
SPANS = (1, 5, 25, 125)
#: Their ridge weights for clean data go from where they begin to matter down to round-off.
CLEAN_RIDGES = (1e-6, 1e-9, 1e-12)
#: For noisy data they are multiples of the noise's share of the variance. The first hides all that
#: one snapshot's noise hides, and the last only what thousands of them together cannot show.
NOISE_RIDGES = (30, 0.3, 3e-3, 3e-5)
#: Under noise, an oscillation whose size changes by less than this fraction may be a sustained one.
SUSTAINED = 0.5
#: When r is chosen, one is tried up to each of these, about half as many again each time. More
#: modes are dear, and are tried only where the winner among these seems to lack them.
RANKS = (3, 6, 10, 16, 26, 40)

# The expected error

#: The noise's variance is known to about 2 %, so no error below 0.15 of the noise can be seen.
VISIBLE = 0.15
#: Where noise is more than this share of all variance, there is no signal to tell it from.
ALL_NOISE = 0.8

# The verdict

#: A good forecast has at most this fraction of the naive one's error, and of the data's variation.
#: Luck alone can halve an error.
GOOD = 0.3
#: An error below this fraction of the variation is good, even if the naive forecast is as close.
SETTLED = 0.01
#: To beat the naive forecast is to have less than this fraction of its error: what a few
#: back-tests can just tell from 1.
BEATS = 0.8
