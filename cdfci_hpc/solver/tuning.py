"""Every number that steers the solver, in groups that say where their values came from.

Energies are in hartree, and sizes count stored coefficients. E2 is a second-order (PT2) energy.
"Set by hand" means that nothing was fitted; the check that is named would show a bad value.
Byte counts that follow from a data layout, and guards against rounding, stay beside their code.

`python -m scripts.validation.ablation` shows which results depend on a value.
"""

# ---- These decide what is reported, and so whether `converged` can be trusted ----


class LeadingWeight:
    """The squared coefficient of a state's leading determinant. Set by hand; the campaign checks
    them. `error_estimate.py` has the one definition of strong correlation that they make."""

    WEAK = 0.6  # above this, correlation is weak
    STRONG = 0.3  # below this, it is strong
    STRONGEST = 0.1  # the allowances for strong correlation reach their full size here


class SelectedError:
    """The error of a selected CI. Fitted on the systems of `calibration estimate`, which prints
    the least SAFETY that covers them, except where another system is named."""

    SAFETY = 1.15  # multiplies the whole estimate
    INTERNAL_FACTOR = 2.0  # multiplies the E2 of the residual in the variational space
    USUAL_GAP = 0.15  # about the first excitation energy of a closed-shell molecule
    FLATTEST_SLOPE, STEEPEST_SLOPE = 0.85, 30.0  # bounds on the energy gained per unit of E2
    UNKNOWN_SLOPE = 2.0  # before two macro-iterations have shown it
    STEEP_FALL = 10.0  # or after E2 has fallen so many times; set by hand, and VH2's falls 19 times
    # The flattest slope rises by the first as E2 rises to the second. They cover benzene, whose
    # error is 1.3 to 1.45 times its E2 of 0.05 to 0.1.
    FAR_SLOPE, FAR_PT2 = 0.45, 0.05
    MIXING, MOST_MIXING = 20.0, 4.0  # of `_mixing`; they cover H10 from 2.0 to 3.0 angstrom
    OF_LAST_GAIN = 2.0  # the least error in doubtful cases; covers H12 and H14 in Loewdin orbitals
    TREND_RATIO = 1.5  # two sizes must differ by this factor to show a trend; set by hand


class FullCIError:
    """The error of a full CI, whose equation is in `full_sector.py`. Set by hand; the campaign
    checks them. The cheaper an iteration is, the better hidden a state is worth allowing for."""

    LOG_CYCLES = (6.7, 7.5, 9.0, 11.3)  # log10 of an iteration's cost, between which these run:
    LOG_WEIGHTS = (-4, -3, -2, -0.6)  # the weight w that a lower state may have in c
    LOG_GAPS = (-4.5, -3.3, -3, -3)  # and how little lower it may be, d
    GAP_IF_WEAK = 0.01  # takes the place of the last d under weak correlation
    MOST_ITERATIONS = 5000  # after which the run ends as `stopped`


class Extrapolation:
    """The fit of the energy against E2. Fitted on the systems of `calibration extrapolation` in
    canonical orbitals, and on benzene. Their other orbitals, and the copies and the extended
    molecules of `scripts/systems.py`, are the test."""

    FEWEST_POINTS = 3  # two give a line, and the third shows how far to trust it
    SMALLEST_POINT = 1000  # a smaller space is still mostly the start, which was not selected
    SAME_STATE = 0.75  # an overlap that only one of several orthogonal states can have
    FLATTEST, STEEPEST = 0.5, 5.0  # with another slope, E2 says too little of what is left
    SCATTER = 0.005  # of a point about the line, as a share of its E2
    OFF_LINE = 0.1  # and far from the limit, as a share of what FAR allows; chosen on Cr2
    MEAN_GAP = 4.0  # E2 over the first-order norm; measured 3 to 7 on benzene, Cr2, N2 and water
    CURVATURE = 0.025  # the least allowance for a bend, as a share of the last E2
    IF_STEEP, IF_FLAT = 0.12, 1.5  # added for each unit by which the slope is above or below 1
    IF_STRONG = 2.5  # how much more a steep slope counts under strong correlation
    FAR, FAR_IF_STRONG = 0.25, 0.1  # the E2 at which the allowance is as large as E2 itself


class Competition:
    """When a competing root is ruled out. Set by hand, well above the errors of second-order gaps;
    the spectra and stretched molecules of the tests, and the campaign, check them."""

    MARGIN = 1.5  # it must stay higher after this many times the energy that it should gain
    # Or by more than the error of its gap, whose equation is in `gap.py`. `calibration gaps` prints
    # how much of that error is ever needed. MgO and CuH, which need the most, set IF_YOUNG.
    UNSHARED, SHARED_FROM, OF_RISE, IF_YOUNG = 0.5, 0.25, 0.25, 1.6
    UNSEEN_GAIN = 0.15  # of a start; one of Sc2 gains 0.08 where its estimated error is 0.01
    TWIN_GAP, TWIN_MARGIN = 2e-3, 10  # a term of Co that its frozen core splits needs 2.3
    USUAL_ERROR = 1.5  # over E2; an error beyond this is due to close states, and counts as E2
    LEAST_FALL = 1.02  # of E2, that shows a trend of the gap
    WIDE_GAP = 0.2  # above a weakly correlated state, a root this high is not worth a warning
    GUARDED_SIZE = 1500  # nothing is dropped before the wanted states have this size
    ALLOWANCE = 1_500_000  # trial runs may spend so many actions on a coefficient,
    SHARE = 0.15  # and this share of what the wanted states have had
    UNLIMITED_SIZE = 100_000  # with no larger sector, they may spend any amount
    ACTION_COST = 300  # the fixed cost of an action, in coefficients
    AHEAD, AHEAD_OF_SWITCH = 2, 20  # the wanted states are kept this many times more accurate
    SETTLED_LAMBDA = 0.03  # below this error, a state is not expected to change its Lambda


class Partners:
    """Telling the states of one degenerate term. Set by hand; the tests hold them against the terms
    of atoms, diatomics, radicals and lattices."""

    OF_LEADING, MOST_DETERMINANTS = 0.2, 32  # a state is known by its coefficients above this share
    IMAGES, MOST_DEGENERACY = 32, 9  # so many operations are applied, for terms up to G
    NEW_WEIGHT, NOISE_WEIGHT = 0.25, 0.15  # of an image outside the others: a partner, or noise
    WITHIN_TERM = 0.75  # the weight that a partner has there
    UNCHANGED = 0.97  # with this overlap, a root's leading determinants are not looked at again
    LOOKED_AT = 12  # of the close roots, lowest first
    CLOSE = 0.15  # of two roots' errors; no partners are further apart
    HARMLESS = 0.1  # of the tolerance, by which a partner may seem to be lower
    NEXT_TERM = 0.02  # about the gap to another term of a metal
    LEADS = 0.75  # of the large coefficients' weight, in a state that is like one determinant
    COMMITTED_SIZE = 100_000  # a root that has come so far is kept, whichever partner it is


class Spin:
    """Keeping spins apart. Set by hand; the campaign and the tests of spin ladders check them."""

    FIRST_PENALTY, MOST_PENALTY = 0.03, 100.0  # the penalty on S^2 is quadrupled between these
    WATCHED_SIZES = range(1000, 200_000)  # at which <S^2> of a selected CI is computed
    CONTAMINATED = 0.02  # an excess of <S^2> that makes a selected CI several times slower
    WRONG = 0.5  # an excess that marks a state of another spin
    NAMED = 0.1  # a state that is further from every S(S + 1) has no multiplicity
    REGROWN = 1e-7  # an excess which shows that a projected spin is growing back from rounding
    FADING = 1e-3  # a spin whose weight is below this and falling is on its way out
    FIRST_CHECK, FIRST_WARM_CHECK = 2, 5  # iterations of a full CI before its spins are analysed
    CHECK_OFTEN, CHECK_RARELY = 3, 10  # and between two analyses, each up to half an iteration
    CROWDED_OUT = 0.75  # <S^2> this far towards the next spin's may hide the lowest spin
    WITHIN_REACH = 0.05  # a ladder that is wider than this converges spin by spin anyway


class SpinRace:
    """Choosing the spin of a molecule's SCF. Set by hand; the `newcomer` suite checks them."""

    CLOSE_DETERMINANT = 0.1  # a higher spin's mean field is made if it starts within this
    SMALLEST_SPACE = 1_000_000  # with fewer determinants, solving again is quicker than a race
    HIGHEST, HIGHEST_OF_METAL = 16, 8  # multiplicities that may be tried, and that always are
    PENALTY = 0.1  # on S^2
    TIE = 1e-7  # only so close a tie would be left to the higher spin
    FINEST = 0.01  # a spin that is in doubt at this error could win in its own frozen core
    FAR_GAP, FAR_SLOPE = 0.05, 1.0  # a root is out if it is higher by this, and by so many times E2
    ORDERED_SIZE = 5000  # from which on only the lowest root of a sector counts
    LEADING = 0.45  # the weight of the winner's leading determinant, at least
    STRONG_SIZE = 20_000  # a strongly correlated state that still leads at this size ends the race
    UPDATES, OF_TIME = 2_000_000, 0.3  # the most that the race may take


class IndependentRun:
    """The cross-check. BREADTH and AUFBAU were chosen on the campaign's Ti2 and V2. The others are
    set by hand, and the campaign checks them."""

    TRIAL_RATIO, TRIAL_SIZES = 8, (5000, 20_000)  # a trial is so many times smaller, within these
    TRIAL_UPDATES = 60  # for each coefficient; orbitals that need more are the wrong ones
    LATEST_SIZE = 200_000  # the trials are made by then, so that a long run is refuted early
    GROWTH, LEAST_SIZE = 10, 300_000  # a run is given up at this multiple of the first one's size
    AIM = 0.75  # of the tolerance; the rest is for the distance between the two limits
    CERTAIN = 0.25  # of the tolerance; a run that is this certain wins a disagreement
    TIGHTEST = 1 / 64  # of the tolerance; a run that is still refuted then is in another state
    DEGENERATE = 0.25  # of the tolerance; a smaller disagreement refutes nothing
    OUT_OF_REACH = 0.03  # once a spin is this far above the wanted states, no higher one is tried
    BREADTH = 3  # in localised orbitals, the start is so many times broader
    AUFBAU = 3  # in natural orbitals, it has so many aufbau determinants in each irrep
    FOR_DENSITY = 20_000  # the largest coefficients, from which the orbitals are made
    OF_ITS_IRREP = 0.75  # the weight that a state needs in the wanted irreps
    OPEN_SHELL = 0.1  # holes or electrons in a natural orbital; dynamic correlation gives 0.02
    SAME_SITE = 0.75  # (pp|qq) / sqrt((pp|pp)(qq|qq)): 0.9 within an atom, under 0.5 between two


class BrokenSymmetry:
    """The search for UHF minima, and their race. Set by hand on [2Fe-2S], [4Fe-4S], Mn2 and the
    6 x 6 Hubbard model; the campaign checks them with `--orbitals broken_symmetry`."""

    TEMPERATURE = 0.3  # of the largest (pp|pp); below 0.2, exchange fills a d shell unevenly
    MIXED_IN, THERMAL_CYCLES = 0.2, 40  # of each new density in that mean field, and its cycles
    DAMPED_CYCLES, DAMPED_SLOPE = 40, 1e-4  # a UHF is damped for so long, or until it is this flat
    UHF_CYCLES, UHF_GRADIENT = 100, 1e-4  # its DIIS then ends after so many, or at this gradient
    LEVEL_SHIFT, DIIS_VECTORS = 0.3, 6
    OUTDONE_SIZE = 2000  # a run is checked from a UHF that is below its energy at this size
    FIRST_STARTS = 4  # with moments on all atoms, to see which keep theirs
    OF_LARGEST_MOMENT = 0.2  # that a site must have, and so many unpaired electrons
    LEAST_MOMENT = (0.45, 0.75)  # at least and at most; a bridging sulfur has up to 0.6
    ON_SITES = 0.6  # of all unpaired electrons, or the open shells are localised alone
    ENUMERATED_SITES, SEARCHED_PAIRINGS = 4, 4  # with more sites, only so many pairings are tried
    PLACEMENTS = 12  # further starts of each pairing, with the sites' orbitals turned at random
    RACED = (12, 36)  # so many minima get a correlated run, by how long the whole run will be,
    RACED_PARALLEL = 2  # and so many of each spin with parallel moments
    WINDOW = 0.1  # a minimum that is this far above the lowest gets none
    RACED_SIZE = 10_000  # of that run
    OF_LADDER, OF_TOLERANCE = 0.05, 0.05  # the larger of these is the error wanted for J
    FAR_END_SIZE = 100_000  # at which the run at the ladder's other end is over all the same,
    FAR_END_SHARE = 0.01  # unless this share of the final size is more
    BEFORE_PROJECTION = 0.1  # the share of the tolerance from which that size is foreseen
    OPTIMIZED_SIZE, GROWTH = 15_000, 8  # of the second round, and from each later one to the next
    FIRST_STEPS, LATER_STEPS = 48, 18  # of the optimisation in those, at most
    FINALISTS = 5  # in such a round, at most; each is behind by less than
    QUALIFYING = 1.0  # this share of its second-order energy, of which one made up 0.9
    ROUND_COST = 20  # each needs a final size of so many times the round's, and takes a fifth of it
    RUNNER_UP = 0.17  # `auto` looks for moments if a second coefficient is this share of the first,
    FERROMAGNET = 5  # or if the state has at least this multiplicity
    OF_UHF_CORRECTION = 1.0  # that a projection is expected to be uncertain by


class Projection:
    """Restoring the spin. Chosen on the same systems and on seeds 0 and 1 of
    `scripts.validation.projection`, whose other seeds are the test."""

    BEND = 0.4  # the error of a straight ladder, over the correction; a dimer's was up to 0.3,
    BEND_OF_MANY = 0.75  # and that of more sites up to 0.65
    MIXING, MIXING_OF_MANY = 0.5, 0.8  # for close minima, with and without a model of their spins
    OF_BEND = 0.2  # the share of those by which J is uncertain
    FARTHEST = 1.5  # widths of the ladder that it is continued by; two electrons need 1
    OF_DEVIATION = 0.5  # the uncertain share of what unlike couplings add
    RISEN = 0.25  # a rise of <S^2> that shows the run to be on its way to a higher spin
    LEAST_WIDTH = 0.5  # of a ladder in <S^2>, for its slope to mean anything
    UNSHARED, UNSHARED_IF_LIKE = 0.5, 0.2  # of its E2, that a minimum may gain on another
    TIGHTER, TIGHTEST = 3, 1e-3  # the run's tolerance is divided by the one, down to this share


# ---- These change only the time and the memory ----


class Start:
    """The first determinants of a sector. Set by hand; the campaign checks them."""

    PER_IRREP, PER_STATE = 40, 20  # the lowest determinants that are looked for
    EXPANDED = 6  # of each irrep's lowest, so many have their single excitations searched
    LISTED = 1300  # up to so many determinants in all, every one is listed instead
    DIAGONALISED = 260  # a sector up to this size starts from all of its determinants
    GIVEN_ITERATIONS = 3  # on the user's determinants, before the first selection
    THRESHOLD = 5e-3  # the root of the contribution from which the first selection keeps any


class Growth:
    """How many determinants a macro-iteration adds. They sit on a flat optimum of the time that
    the `variational` and `stopping` suites measure."""

    FACTOR = 3.3  # from one macro-iteration to the next
    EARLY_FACTOR, EARLY_SIZE = 5.0, 2000  # the same below this size
    STRETCH = 1.4  # the factor may be this much larger where that reaches the goal
    AFTER_A_MISS = 1.7  # the most that follows a growth which should have reached the goal
    PLANNED_FACTOR, PLANNED_COUNT = 4.0, 4  # within so many such growths, all are made equal
    WITH_SELECTION = 1.4  # the cost of a growth with the selection after it, over that without
    SLOWEST_DECAY, FASTEST_DECAY = 0.3, 2.0  # bounds on the power of the size by which E2 falls
    LEAST_FACTOR, LEAST_PT2_FACTOR, LEAST_ADDED = 1.1, 1.3, 300  # any less is not worth making
    LEAST_ROOM = 0.03  # with less of the size free, the memory counts as full
    AIM = 0.9  # the last growth aims at this share of the tolerance
    SCREENING = 0.15  # heat-bath epsilon, over the threshold that the space was selected with
    UNSCREENED_TERMS = 5e4  # a selection with fewer terms drops none
    SAMPLED_FROM = 3000  # from this size on, a selection samples the E2 of its small entries


class Diagonalisation:
    """The LOBPCG iterations after each growth. Tuned together with `Growth`."""

    SMALL = 10_000  # up to this size, every iteration updates all coefficients
    LOOSE, TIGHT = 0.15, 0.02  # they end when the internal E2 is this share of the external one
    UPDATED = 0.75  # an iteration updates the coefficients that hold this share of the internal E2
    PARTIAL_ITERATIONS = 6  # after these it updates all, or the directions would not be conjugate
    FIRST_LIMIT, LAST_LIMIT = 16, 400  # iterations between selections, doubled when reached
    DENSE_SIZE = 2500  # a slow full CI up to this size is diagonalised densely, in seconds,
    DENSE_COLUMNS = 4  # once its iterations, each worth so many columns of H, have cost as much


class Pruning:
    """Dropping determinants again. Tuned on the `variational` suite."""

    MARGIN = 8  # bins below the threshold; closer determinants would soon be added again
    LEAST_SHARE = 0.15  # of the space, to be worth the half of an iteration that pruning costs
    LEAST_GROWTH = 1.6  # must be left over the last macro-iteration, or the two could cycle
    EXCHANGED = 0.2  # the most of a space that is given up for better determinants at once
    LEAST_PROMISE = 0.01  # of E2, for such an exchange; it is the last unless it gains half that


class Sampling:
    """The semistochastic PT2. Chosen on N2 and benzene, where a correction then costs one to three
    times its macro-iteration."""

    EXACT_TERMS = 2e7  # a correction with fewer terms is not sampled
    PER_ROOT_OF_SIZE = 4.0  # the standard error is E2 times this over sqrt(size),
    COARSEST, FINEST = 1 / 100, 1 / 1500  # within these shares of E2,
    CLOSING = 1 / 660  # and at most this for the last correction of an unconverged run,
    OF_TOLERANCE = 0.05  # but need not be below this share of the tolerance
    SCATTER = 2.5  # the standard error over epsilon sqrt(E2): 2 to 4 on N2, and 2 on benzene
    POWER = 1.7  # the variance goes as epsilon to this power, and the work as 1 / epsilon
    FIRST_ROUND = 8.0  # the standard error of the quick first round, over the wanted one
    WIDEST_RATIO = 16.0  # between the epsilon of two excitation levels
    AIM = 0.95  # of the wanted standard error


class Regrowth:
    """Extrapolation points that are made afterwards, for a run begun without PT2. Set by hand."""

    NEAREST, FARTHEST = 2.2, 6.0  # the last is so many times smaller than the first real one
    SEED_SHARE, LARGEST_SEED = 1 / 60, 2000  # they grow from this share of that size, at most,
    SEED_PER_STATE = 30  # and from at least so many coefficients


class Switch:
    """From selected to full CI. Costs are in cycles of one core. Chosen from iterations on
    hydrogen chains and [2Fe-2S]; the `full_ci` suite checks them."""

    ITERATIONS = 14  # that a full CI takes
    AFFORDABLE = 5e9  # up to this cost of those, strong correlation switches at once
    PER_UPDATE, PER_CONNECTION = 6e3, 3.5  # the cost of a selected coefficient in one iteration
    UPDATES = 6  # that a selected coefficient costs in all, its selections included
    HEAD_START = 1.5  # selection first gets the cost of so many full iterations
    SLOWEST_DECAY = 0.6  # of the error with the size, as on [2Fe-2S] after its first gains
    PT2_SHARE = 0.06  # the uncertainty of an extrapolation, over the variational error
    FEWEST_ITERATIONS, CYCLES_PER_SECOND = 8, 2e9  # a run needs the time for these to switch,
    WORTH_A_WAIT = 100  # unless it can resume, and has come within this factor of the full size
    NOISE_ENERGY, MOST_NOISE = 2.0, 0.3  # the start has noise of length sqrt(error / the first)
    NOISE_TEMPERATURE = 0.08  # at which charge transfer, at 0.5, has little share in the noise
    BESIDE_GUESS = 0.1  # the length left to that start, beside a guide or a ladder's next state
    BESIDE_WORSE_GUIDE = 0.3  # the same beside a guide whose energy is higher
    OTHER_SPINS = 0.2  # the length of a guide, beside its part of the lowest spin
    WARM_SHARE = 0.1  # a guess that fills this share of its sector starts as a full CI


class FullCICost:
    """Cycles of one core in a full CI. Estimated; on 10 to 20 orbitals an AMD Zen takes up to twice
    as many."""

    PER_TERM, PER_EXCITATION, PER_COEFFICIENT, PER_ITERATION = 0.2, 1.5, 150.0, 4e6
    PER_TABLE_ENTRY = 1e3  # of the excitations between strings; measured on the P atom
    DOUBLE_PRECISION = 1e7  # up to here an iteration is mostly overhead, and is not rounded
    UNINTERRUPTED = 2e8  # up to here a product ends before anyone would want to stop it
    # A chunk's strings, times the rows above one, times those in a block, for its columns to stay
    # in the cache. Fitted to the product on 20 orbitals, where the optimum is flat.
    CHUNK_VECTORS = 28_000
    FEWEST_CHUNKS = 15  # spin flip saves half of the work, less that of one chunk


class Timing:
    """Ending within `max_time`. `calibration pace` measures the first two on C2, N2 and Cr2 up to a
    million coefficients. The others are set by hand, and `endurance allocations` checks them."""

    EXPONENT = 1.25  # time goes as the size to this power; 0.9 to 1.0 while c is in the cache
    CLOSING_SHARE = 0.2  # the spin and the 1-RDM, over a diagonalisation; measured 0.11 to 0.15
    MARGIN = 0.9  # of the time left, that a growth is planned to take
    ROOM_FOR_TWO = 2.2  # a growth leaves time for another if this much more would be affordable
    LEAST_FACTOR, LEAST_RESUMED_FACTOR = 1.15, 1.5  # the smallest last growth that pays
    FOR_PT2 = (1.2, 0.95)  # the time kept for the last one, over its pace; exact, and sampled
    UNUSED = 0.1  # of `max_time`, that a run may leave
    HURRIED = 2.0  # a growth that may be cut short is this much larger than one that would end
    MOST_CLOSING = 0.12  # of `max_time`, that is set aside for the properties
    PROMPT_SECONDS = 2.0  # even an interrupted run spends these to take off a spin penalty


class Forecasting:
    """What a run will take. The trend was fitted to H2O, CO, OH, C2H4, MnH, stretched N2 and O3 up
    to a million coefficients, and to furan and benzene; the `forecasts` suite is the
    test."""

    SPAN, UNKNOWN_DECAY = 6.0, 0.6  # the factor in size over which the decay of E2 is fitted
    FLAT, STEEPENING, LEAST_STEEPENING, MOST_STEEPENING = 0.19, 0.35, 0.005, 0.12  # see `trend.py`
    ERROR_EXCESS, PT2_SHARE = 0.1, 0.047  # of E2: the usual error beyond its least, and uncertainty
    FAR_PT2, FAR_DECAY = (0.003, 0.03, 0.12), (2.0, 0.8, 0.25)  # the steepest decay at these E2
    YOUNG_SIZE = 12_000  # below which the first selections still set the trend
    POOR_FIT = 3  # a first fit that is so many times less certain than usual is left out
    FADING = 0.5  # the power of E2 with which more than those goes away
    # A short run overrates its distance to the limit. The share that is left at a target energy is
    TARGET_POWER = 2  # this power of what it seems, within a factor of 3 for N2 and Cr2
    EARLIER_GROWTHS = 1.2  # the time of all macro-iterations, over that of the last
    PT2_COST = 1.25  # the time of one with PT2, over that without
    FULL_ITERATIONS = 30  # that a full CI is expected to take
    GAIN_RATIOS = (0.3, 0.95)  # bounds on the gain of one of those, over that of the last
    TELLING_SIZE, HOPELESS = 60_000, 4  # from this size, a run is told if it needs such a multiple
    RIPE_SIZE, RIPE_SECONDS = 400_000, 12  # of its memory, once it has come to either or has ended
    MODEST = 1.5  # the tolerance that it is told to set, over the reachable one


class OrbitalTrials:
    """The choice of orbitals. The `orbitals` suite checks them. They are set by hand."""

    SIZE, SMALLEST_SIZE = 30_000, 2000  # of a trial run
    SHARE_OF_SECTOR = 0.05  # at most; in nearly a full CI, all orbitals give the same energy
    FINEST_TOLERANCE = 1e-5  # of the first trial
    # A run must be so many trials long to pay for each of these.
    WORTH_COMPACTING, WORTH_LZ, WORTH_LOCALIZING, WORTH_LOCALIZING_A_LINE = 5, 10, 60, 300
    TRIALS_A_STEP, FEWEST_STEPS, MOST_STEPS = 15, 3, 24  # the same for steps of the optimisation
    TRIALS_A_REPEAT, MOST_REPEATS = 8, 2  # the same for an impurity's natural orbitals
    # Localising pays far sooner in a molecule whose full orbitals gain this share of their
    # self-repulsion by it, as those of a ring do.
    EXTENDED, WORTH_LOCALIZING_EXTENDED = 0.45, 4
    WITH_PT2 = 2.3  # a macro-iteration with its correction over a trial's, as measured on allyl
    TRIAL_PACES = 2.0  # a trial with its rotation, over its last macro-iteration
    # The work on competing roots: for each coefficient of the whole run, and at most.
    FOR_DOUBTS, MOST_FOR_DOUBTS = 0.3, 3e7
    SAME_DETERMINANT = 0.75  # the squared overlap that a start must keep in new orbitals
    WAVE_IRREPS = 2  # in which a lattice has its trial
    AUTO_SAVING, OPTIMIZED_SAVING = 0.02, 0.002  # the determinants that a step must save
    SETBACK = (
        1e-3  # a step is taken back if it loses this, and as much as the trial had yet to gain
    )
    SELECT_EVERY, KEPT = 3, 0.7  # after so many steps, all but this share are selected again
    RELAXED, ITERATIONS = 1e-7, 3  # the internal E2, and the most iterations, after each step
    WORTH_ADVICE = 20_000_000  # determinants, from which on a fresh choice is suggested to the user
    # A run in the given orbitals tries `auto` if it is to be so many times as long as it has been,
    # for at most this share of its time, and tells of this factor.
    LONG_RUN, ADVICE_OF_TIME, WORTH_SAYING = 30, 0.3, 2.5


class OrbitalSteps:
    """The optimisers of the orbitals. Set by hand; the `orbitals` suite checks them."""

    LARGEST_ANGLE = 0.35  # radians, in one step
    LEAST_CURVATURE = 1e-3  # of the energy
    SMALL_AMPLITUDE, LEAST_GAP = 1e-4, 0.05  # compacting smooths |t| below one, and bounds the gaps
    COMPACTING_STEPS, SECANTS = 60, 20  # its most steps, and those that its BFGS remembers
    COMPACTED = 2e-3  # it ends once ten steps gain less than this share
    COMPACTING_CURVATURE = 0.02  # its least curvature, as a share of an upper bound
    CHOLESKY_VECTORS, KEPT_VECTORS = 5, 2  # for each orbital, that localising makes and keeps
    SWEEPS, LOCALIZED = 30, 1e-4  # its most sweeps, and the share of its gain that ends them
    # The share of that gain that is given up to keep a symmetry. The plane of a conjugated molecule
    # costs under this, and an element that swaps two atoms over a half.
    WORTH_A_SYMMETRY = 0.25


class Parallel:
    """Threads and ranks. Set from the `ranks` and `loops` suites on Cr2 and benzene, with
    `scripts.validation.budgets` as the check of the shares of the memory."""

    MAJOR_WEIGHT = 3  # a row's load on its owner, over a column's; 2 by memory, and 5 by time
    STRETCHES = 256  # of neighbouring strings, that are dealt to each rank
    PANELS_EACH = 16  # of a product, for each rank at most
    SELECTION_SHARE, SHARE_ON_RANKS = 0.8, 0.6  # of the free memory, that a selection takes
    SELECTION_BYTES = 200  # for each coefficient, beyond which more memory makes it no faster
    RUN_LENGTH, MOST_RUNS = 1000, 1 << 14  # heavy rows are cut into runs of so many kets' weight
    # From so many threads on all ranks, long rows go through the all-to-all: those with over one
    # part in so many of a thread's determinants. Such a row has up to thrice that share of terms.
    MANY_THREADS, LONG_ROW = 8, 4
    MOST_SLICES = 32  # each takes 1 % of a selection for its edges; beyond them the terms travel
    MOST_LANES = 64  # for the threads that add one row up; more would make the records too short
    MESSAGE_SHARE_IF_ALONE = 0.25  # one rank has few edges there, and no buffers for MPI
    EDGE_SHARE, MESSAGE_SHARE, TABLE_SHARE = 0.5, 0.1, 0.25  # of the all-to-all's memory
    WORDS_PER_THREAD = 1 << 21  # in a round's messages; fewer would leave the loads uneven
    LEEWAY, FASTEST_RISE = 3, 16  # a round is given up at the one, and grows by at most the other


class GreedyPolicy:
    """The paper's algorithm. Set by hand; `scripts.validation.budgets` checks the shares."""

    TABLE_SHARE = 0.75  # of the memory; the rest is for c, and the copy that gives the error
    FIRST_ESTIMATE = 200  # steps before the error is first estimated
    PRUNED_SHARE = 0.4  # of the external entries, that a full table drops
    SECONDS_PER_CALL = 0.2  # between two chances to stop
    CLOSING_SECONDS = 1e-5  # for a determinant on one thread: its copy, spin and occupations


class InsidePySCF:
    """`FCISolver` and CASSCF. Set by hand; the `casscf` suite and the tests check them."""

    EXACT_SIZE = 200_000  # with no tolerance given, a sector up to this size is solved exactly
    EXACT_ORBITALS = 10  # the same for the active space of a job's CASSCF
    FINEST_TOLERANCE = 1e-4  # otherwise; an error in the orbitals costs only in second order
    RESPONSE_ITERATIONS, MOST_ITERATIONS = 4, 300  # for `approx_kernel`, and to reach `conv_tol`
    FINER_IF_SMALL = 1e-2  # than `conv_tol`, where iterations cost next to nothing
    OF_RESPONSE_TOL = 1e-3  # PySCF asks too little of a response for its own convergence
    LARGEST_FOR_PYSCF = 20_000  # determinants, for its own three-particle matrices
    LOOSE_TOLERANCE, LOOSE_CHANGE = 3e-3, 1e-4  # of the first cycles of a CASSCF, and their end
    LARGEST_ARRAY = 20_000_000  # determinants; a larger array at each CASSCF step would take long


class Perturbers:
    """NEVPT2. Set by hand; the `nevpt2` suite compares the corrections with PySCF's."""

    UNSCREENED = 3000  # determinants, up to which nothing is left out
    EPSILON, LOST_WEIGHT = 0.1, 0.1  # over the error of the wavefunction's energy
    KEPT, PAIRED = 3.0, 0.01  # times epsilon: the least entry of a ket, and product with a bra's
    FINEST, COARSEST = 1e-9, 1e-3  # between which a lack of memory raises epsilon
    SLICE_BYTES = 250_000_000  # more would make no loop faster
    COARSER = 4  # times epsilon: that of the second pass, which shows the uncertainty
    WEIGHT_PER_HARTREE = 1.0  # of error, that it leaves out too: what the wavefunction may lack
    SAFETY, FIRST_ORDER = 1.5, 0.03  # of the uncertainty; set on N2, O3, CN and HF in 9 orbitals
    INTRUDER, NOTICED = 0.05, 1e-7  # hartree: its largest denominator, and its least term


class InWords:
    """Orbitals in words, and the terms of spin-orbit coupling. Set by hand."""

    COEFFICIENTS = 200_000  # the largest of each state that are looked at
    IDLE = 0.002  # from 0 or 2: the occupation of an active orbital that does no work
    LEAST_TRANSITION = 0.05  # the weight of a pair of transition orbitals that is named
    PARTED = 1e-5  # hartree, within which the states of a term are taken as one level


class Homing:
    """A state that is followed by its overlap. Set by hand, and tested on dense matrices."""

    DEPTH = 4, 40  # the least and the most vectors of a cycle, as the memory allows
    MOST_CYCLES = 8  # in one space
    LEAST_GAP = 0.02  # hartree: of a denominator, and taken for the way to the next state
    INTERNAL_SHARE = 0.1  # of the error, that the residual may leave
    MOST_OF_ESTIMATE = 10  # times the usual estimate: what the last change can count for


class Subspaces:
    """The products of two lists of strings that sample-based quantum diagonalisation asks for."""

    SPIN_PENALTY = 0.1  # hartree: that of qiskit-addon-sqd's own solver, so that both agree
    DENSE = 40  # coefficients up to which the matrix is diagonalised; set by hand
    NOISE = 0.3  # its length in a start, through which a hidden state shows; set by hand
    LOOKED_AT, PER_IRREP = 4096, 4  # of the lowest determinants, that get noise; set by hand
