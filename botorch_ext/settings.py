"""Every tuned constant of the default method and of its parts, in one frozen object.

The ablation benchmark measures each heuristic by giving its setting a neutral value. A *radius*
is a Mahalanobis radius of the trust region, within 1 of which about nine of its draws in ten lie.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The constants. They are no part of the public interface, and a release may change any."""

    # The budget
    scarce_budget: int = 30  # times d + 4: the one definition of a small budget
    few_variables: int = 8  # up to which the global search leads on such a budget
    horizon: int = 10_000  # a larger budget starts as this one does
    tolerant_horizon: int = 60  # times d + 4, for a run that may well stop early
    design_sites: float = 3.94  # the design has so many sites, times the budget to the next power
    design_growth: float = 0.38
    design_shares: tuple[float, float] = (0.04, 0.2)  # of the budget: usually, and at most
    extra_sites: int = 4  # on a block, beyond one a variable
    fewest_rounds: int = 38
    early_rounds: int = 250  # a round is at least the horizon over this
    round_shares: tuple[float, float, float] = (0.025, 0.05, 0.1)  # see `region_replications`
    quiet_share: float = 0.05  # of the response's variance, below which noise is slight
    resting_drift: float = 0.3  # a radius, below which the centre counts as at rest
    tries_center: bool = True  # whether each round simulates the region's centre
    last_round: float = 0.01  # of the budget, held back to try the last centre
    grains: int = 20_000  # a vectorised run gives a site at least its budget over this,
    tolerant_grain: int = 50  # or with a tolerance at most so many
    batch_sites: int = 128  # beyond which a larger batch gives each site more replications

    # Statistics
    fewest_in_tail: float = 2.0  # replications beyond a level, below which a site has no estimate
    fewest_for_moments: int = 4  # the same for a ratio or a standard deviation, in all
    statistic_margin: float = 1.5  # a site is asked for so many times those
    steady_denominator: float = 40.0  # and for this times a denominator's variance over its square
    fewest_sites: int = 10  # that a budget must allow
    statistic_design: float = 0.25  # the most of the budget for the design
    checked_sites: tuple[float, float] = (
        8.0,
        0.25,
    )  # a check has so many's worth, up to this share

    # The local model
    parts: int = 12  # that a cell's replications are averaged into
    fewest_cells: int = 200  # a model keeps so many, or so many a variable, up to the most
    cells_a_variable: int = 12
    most_cells: int = 560
    whole_cells: float = 1.25  # times as many in a model of the whole space
    result_cells: int = 400  # in each of `result.models`
    kept_radius: float = 4.0  # beyond which cells are left out
    inner_radius: float = 0.7  # within which a cell is no better for being nearer
    precision_rank: float = 0.3  # a cell's radius is divided by its replications to this power
    trusted_radius: float = 1.0  # beyond which a cell counts for less
    has_roughness: bool = True  # whether each cell may have a misfit of its own
    near_radius: float = 1.3  # times the draws' usual distance: the cells that set the scale
    fewest_near: int = 8
    high_fence: float = 3.0  # spreads above the median, beyond which a cell counts for less
    warp_fence: float = 10.0  # and beyond which it goes on a log scale
    jumps_alike: float = 3.0  # the factor within which high cells are of a kind
    jumps_agreeing: float = 0.6  # the share of those that must look like rare events
    unshared_jumps: float = 0.3  # of rare events' variance, which shared streams do not cancel
    tied_sites: int = 3  # at the lowest value, which show that an output is made of events
    highest: float = 6.0  # standard deviations up to which noise rises with the response
    highest_far: float = 30.0  # the same outside the region
    largest_block_effect: float = 4.0  # standard deviations, beyond which it is taken for a wall
    # The variance at which each term settles if the data say nothing, and the degrees of freedom
    # that it keeps however little they want it. The kernel's terms are in the order of
    # `linalg/multiscale.py`, and the noise and misfit in that of `models/noise/cells.py`.
    typical_variances: tuple[float, ...] = (
        *(30, 30, 3, 3, 3, 3, 30, 30, 3, 3, 3),
        *(90, 90, 90, 3, 1, 90, 3, 3, 3),
    )
    prior_weights: tuple[float, ...] = (
        *[0.3] * 11,
        0.06,
        0.06,
        0.06,
        0.09,
        4,
        0.3,
        0.09,
        0.09,
        0.09,
    )
    detail_evidence: float = 1.7  # times what chance explains, which fine detail must explain
    enough_cells: int = 150  # below which fine detail has less of the benefit of the doubt
    scarce_polynomials: float = 0.3  # multiplies their prior weight while data are scarce
    cold_steps: int = 12  # of a fit from nothing
    warm_steps: int = 2  # of one from the model before
    warm_ftol: float = 1e-4  # L-BFGS-B's tolerance in such a fit, for a user's own kernel
    leap: float = 30.0  # a change of scale by this factor makes a fit start from nothing

    # Earlier data and drift
    # Within which earlier sites are pooled into a cell: in the whole space, and in a region.
    pooled_radius: tuple[float, float] = (0.3, 0.6)
    pooled_scatter: float = 1.3  # times the noise's variance, beyond which none are
    drift_knots: int = 8  # at which a drift may bend, evenly spaced over the run so far
    drift_residual: float = 2.5  # standard deviations, beyond which a cell is no more evidence
    drift_evidence: tuple[float, float] = (6.0, 4.0)  # log likelihood: to find one, and to keep it

    # The trust region
    first_sd: float = 0.2  # of each variable's range
    widest_sd: float = 0.35
    box_sds: float = 2.0  # from the centre to each side of `bounds`
    integer_step: float = 0.6  # the least standard deviation in steps: two draws in five move
    category_sd: float = 0.25  # which gives each other category a chance of 8%
    is_orthogonal: bool = True  # whether its draws are at right angles
    mirror_margin: float = 0.1  # standard deviations from a bound, within which draws may lie on it
    mostly_shared: float = 0.6  # a site's own share of the noise, below which half the draws go
    inner_distance: float = 0.35  # at this part of the usual distance
    update_draws: int = 100  # on which an update judges the response
    random_moves: int = 10  # tried in each step of the descent
    step_caution: float = 0.3  # standard deviations that a long move must gain
    drift_memory: float = 0.4  # the last move's weight in the centre's drift
    long_drift: float = 0.4  # a radius, beyond which the region stretches along its drift
    shrinkage: float = 0.68  # the region's factor in an update if its centre stays
    drift_growth: float = 0.7  # added to that for each radius of drift
    most_growth: float = 1.2
    misfit_share: float = 0.4  # of a cell's variance: a model's error below this stops shrinking
    least_signal: float = 2.0  # so does a response that varies by this few standard errors
    least_own_share: float = 0.2  # the least of the noise between sites that counts in both
    shape_rate: float = 0.35  # 0.5 would even out the slopes in one update
    shape_step: tuple[float, float] = (0.6, 1.3)  # the limits of one update along an axis
    settled_sd: float = 1e-3  # a region this narrow has settled if the response varies by
    settled_share: float = 1e-5  # this share of its first scale, and any region at its square
    settled_rounding: float = 1e-4  # or by this share of the block effect

    # A feasible region that random draws seldom hit
    rare_hits: int = 64  # of 2**17 draws, below which a walk maps it
    surveying_hits: int = 16  # of those draws, which show the whole region however it is shaped
    walkers: int = 128
    walk_steps: int = 20  # times d + 4
    most_walk_steps: int = 400
    walk_moves: tuple[float, float, float] = (0.15, 0.15, 0.7)  # one variable, a few, a main axis
    convex_share: float = 0.8  # of the walkers' midpoints must be feasible for a finite gap
    thin_region: float = 0.2  # times the variables' own spreads: a direction narrower than this

    # Failures and limits
    stream_luck: float = 10.0  # standard deviations of noise, within which a gap is no penalty
    barrier_bend: float = 0.3  # more lets the edge of the failing sites curve more tightly
    safe_clearance: float = 0.95  # from that edge, for a centre or an answer
    least_clearance: float = 0.3  # for a site
    local_penalty: float = 10.0  # the least, in standardised units, for breaking a limit by 1
    global_penalty: float = 3.0
    penalty_factor: float = 3.0  # times the Lagrange multiplier, if that is more

    # Criteria
    competitors: int = 96  # points of the region in `RegionKnowledgeGradient`
    nearest_competitor: float = 0.03  # times the draws' usual distance
    criterion_falloff: float = 2.0  # of its log, for each squared standard deviation beyond that
    raw_samples: int = 64  # of the search of a user's own criterion
    criterion_steps: int = 15

    # The global search
    pool: int = 1024  # points that are spread over the space
    spread_points: int = 300  # of those at each look
    axis_points: int = 128  # and so many that differ from the centre in one variable
    shortlist: int = 40  # kept from each set of candidates
    beta: tuple[float, float] = (3.2, 1.3)  # of the bound that lists them: usually, and if it leads
    contending: tuple[float, float] = (2.2, 1.5)  # standard deviations behind, for a rival
    global_share: float = 0.8  # of the sites, if the best point is surely elsewhere
    global_patience: float = 0.07  # of the budget: spent on rivals in vain, it halves that share
    blind_share: float = 0.25  # of the sites, while noise hides the response
    blind_to_gaps: float = 0.3  # of those go to the emptiest places
    steered_to_gaps: float = 0.15  # as do these of the sites that a tolerance asks for
    combination_budget: int = 6  # replications left for each untried combination, to try them all
    easy_variables: float = 2.5  # beyond which the shares fall, as no budget could search the space
    lead_needed: float = 1.0  # standard deviations, by which another basin must lead for a move
    depth_errors: float = 2.0  # standard errors, by which a local model shows its optimum is deeper
    look_growth: float = 1.3  # of the data between two looks
    neighbour_step: float = 0.2  # of the ranges: the longest step from a listed point to another
    same_basin: float = 4.0  # a radius, within which the region keeps its shape in a move

    # Other basins
    exploration_starts: tuple[float, float] = (0.1, 0.35)  # of the horizon: at rest, and anyway
    exploration_ratios: tuple[float, float] = (0.06, 4.0)  # to the rest: usually, and at most
    # Of the budget, without a new leader: at least, for each sign of one, and at most.
    patience: tuple[float, float, float] = (0.08, 0.06, 0.25)
    rival_depth: float = 0.5  # of the leader's, which makes another optimum such a sign
    polish_shares: tuple[float, float] = (0.16, 0.04)  # for the leader: usually, and if settled
    unseen_shares: tuple[float, float] = (0.02, 0.05)  # above which it goes on, and doubts `gap`
    closing_starts: int = 8  # within so many of lifting that doubt, it has the most patience
    single_replications: int = 2500  # of exploration, for each replication that a site gets
    survey_sites: int = 12  # times the sites of a block
    survey_windows: tuple[float | None, ...] = (None, 0.2, 0.1, None, 0.2, 0.05)  # their sds
    rippled_optima: int = 3  # from which on the bottom of the surveys' trend is a start
    trend_novelty: float = 0.3  # of the optima's spacing: its least distance from any of them
    trend_reach: float = 0.25  # of that spacing: the usual distance of the draws around it
    probes: int = 4  # sites that are tested for a hill at a time
    start_reach: float = 0.65  # of the way to the hill: a radius of 1 in an excursion's region
    excursions: int = 2  # from the best of those
    excursion_rounds: tuple[int, int] = (4, 10)  # at least, and at most beyond one a variable
    same_optimum: float = 1.0  # a radius, within which two regions have met
    contest_replications: int = 4  # times a site's, in the first step of a test or a race
    contest_errors: float = 3.0  # standard errors that show a hill or a loser
    race_replications: int = 32  # times a site's, in the race of a new optimum
    listed_excess: float = 0.05  # standardised, by which another optimum may seem to break a limit
    last_race: float = 0.25  # of what the search has left when exploration ends
    finalists: int = 5  # beside the leader, in that race

    # The answer
    confirmation_share: float = 0.09  # of the budget, for fresh replications at the answer
    free_confirmation_share: float = 0.3  # if shared streams leave the search no noise
    locating_share: float = 0.4  # is added where a noisy limit is close
    kept_if_lost: float = 0.65  # of what is left when a check finds nothing likely to be feasible
    fewest_fresh: int = 12  # before a test of the tolerance
    answer_radius: float = 2.0  # within which the local model may pick it
    overruling_errors: float = 4.0  # by which a site's own outputs overrule the model
    fewest_own: int = 5
    disappointing_errors: float = 3.0  # by which fresh outputs unseat a choice
    ample_room: float = 2.4  # times the room that just shows a limit to be met
    sure_chance: float = 0.99  # of being shown feasible: for a site to fall back on,
    fair_chance: float = 0.5  # and below which only safety counts
    securing_parts: int = 3  # of a check that are left when there must be a site to fall back on
    fresh_rung_share: float = 0.01  # of the last error's variance, which keeps candidates apart
    variances_alike: float = 3.0  # the factor within which fresh sites share a variance
    overstated: tuple[float, float] = (4.0, 50.0)  # a + b / dof times its own caps a site's prior
    surprising_chance: float = 0.1  # below which fresh outputs contradict the model's shape
    # The log likelihood ratios against a short tail that earn a caveat: one way, and both ways.
    tail_evidence: tuple[float, float] = (0.5, 3.0)
    unseen_jumps: float = 2.0  # times those seen: about the next record of a tail with no variance
    tail_outputs: int = 1000  # the nearest, by which the tail is judged

    # The gap
    gap_draws: int = 128
    gap_points: int = 320  # in each shell, of which so many are anchors
    gap_anchors: int = 80
    sites_a_variable: int = 10  # well spread, without which the gap is infinite
    plateau_sites: int = 4  # times as many on a plateau
    well_depth: float = 4.0  # interquartile ranges below the median, which make a basin a well
    basin_edge: float = 0.95  # of a shell's radius, beyond which a minimum may lie outside it
    well_sites: float = 12.0  # spread sites that must be due in its lower half
    most_unresolved: float = 0.75  # of the response's variance
    gap_caution: float = 1.1  # multiplies the standard deviations, which leave out misfit
    wide_gap_caution: float = 1.45  # while noise keeps the region as wide as the space
    fine_caution: float = 1.0  # widens the gap of a response that is mostly fine detail
    cells_a_dof: int = 10  # for the variances, which are estimates
    shell_edge: float = 1.3  # the radius as far as which a model is trusted
    shell_ratio: float = 3.5  # the least between the widths of two shells
    most_shells: int = 3  # between the local model and that of the whole space
    least_narrowness: float = 1.2  # times narrower than the space, for a model to stand alone
    significant_detail: float = 1.5  # the log likelihood that shows a term of fine detail
    free_slope: float = 1.0  # the least variance of the linear term, in that of the quadratic ones
    rare_loss: float = 10.0  # spreads of the streams' effects, beyond which one is a loss
    ripple_depth: float = 2.5  # standard deviations of unexplained detail, from answer to trough
    usual_sds: float = 4.0  # of one replication, beyond which the interval widens the gap
    kinked_variables: int = 32  # up to which the gap allows for kinks
    kink_odds: float = 0.1  # for one across a given direction, before any data
    kink_size: float = 3.0  # their prior standard deviation, in all, over that of the region
    kinked_detail: float = 0.01  # of the model's detail, which is left if kinks stand for the rest
    kink_caution: float = 1.0  # standard errors, by which a kink is taken to be sharper
    other_optimum: float = 0.4  # a radius, beyond which a draw's minimum is the global search's job
    idle_look_growth: float = 3.0  # of the data between looks at the gap, with no tolerance
    gap_look_growth: tuple[float, float] = (1.15, 1.6)  # near a tolerance, and far from it
    worth_a_test: tuple[float, float] = (0.9, 1.5)  # times the tolerance: usually, and under limits

    # Trade-offs
    front_regions: int = 3
    rounds_an_update: int = 2  # of one of those
    front_sites: int = 12  # in a round, unless a block has more
    front_round: tuple[float, float] = (0.03, 0.12)  # at least: of the horizon, and of the spent
    front_cells: float = 1.5  # times as many as in a model of one region
    span_radius: float = 0.7  # within which the front lies in its models' region
    front_caution: float = 0.2  # standard errors, by which a point is taken to be worse
    limit_caution: float = 1.3  # the same for a limit, beyond the room that shows it to be met
    near_limit: float = 0.05  # standardised: within which a descent keeps off it
    box_errors: float = 1.0  # standard errors of gain, below which a point sets no end of the box
    narrowest_side: float = 10.0  # of the box, in those errors
    slight_gain: float = 0.005  # the same as a share of the front's range
    reference_margin: float = 0.4  # of that range, from its worst value to the reference point
    survivors: int = 256  # directions, in each of which a point of the models' front is kept
    offspring: int = 64  # of each kind, in a generation
    generations: int = 2  # in a round
    last_generations: int = 8  # before the points are fixed
    last_directions: int = 2048  # in which hypervolume is measured for that
    choice_passes: int = 8
    sure_change: float = (
        5.0  # standard errors along the front, below which fresh outputs must agree
    )
    rival_share: float = 0.25  # of the sites, for points that the whole space's models pick
    rival_beta: float = 2.0  # of the bound that lists them
    front_leads: int = 3  # sites that those models may add to the front's region
    closest_draw: float = 0.05  # times the usual distance from a leader
    hopeful_share: float = 0.3  # of the sites, for points that may extend the front
    front_hope: float = 1.5  # standard errors, by which those are taken to be better
    hopeful_generations: int = 1
    front_check_shares: tuple[float, float] = (0.2, 0.3)  # of the budget: usually, and at most

    # Selection among a few solutions
    selection_budget: int = 4  # replications for each choice, from which `auto` selects
    first_rung: tuple[float, int] = (0.2, 10)  # of the budget, and the most for one solution
    rung_growth: float = 0.3  # of the replications below a rung
    selection_round: float = 0.08  # of the replications so far
    rank_power: float = 1.25  # a solution is due replications as its rank to minus this power
    selection_errors: float = 1.5  # standard errors of luck, with which solutions are ranked
    baseline_rank: int = 5  # the lowest at which a baseline is given replications
    sequence_scale: float = 2.0  # replications: intervals are tightest at about ten times this
    event_fence: float = 4.0  # interquartile ranges from the median, beyond which lie events
    shown_variance: float = 0.25  # of a site's, below which shared streams have missed its events
    borrowed_dof: int = 12  # that a difference gains by taking at least the usual noise

    # Predictions
    linear_shares: tuple[float, ...] = (
        0.4,
        0.1,
    )  # of the sites, beyond which a log scale may start
    linear_noise: float = 3.0  # their standard deviations, within which it never does
    curved_range: float = 3.0  # the factor by which a scale's linear part must shrink, to be tried
    checking_cells: int = 12  # the nearest, whose leave-one-out errors widen an interval
    most_inflation: float = 1000.0  # of a model's variance, by those
    spare_sites: int = 3  # beyond one a variable, without which a model gives no interval
    thin_width: float = 0.5  # of the range of the sites' means: a wider interval tells little
    penalty_distance: float = 1.5  # times that to the nearest site, within which a penalty may be

    # Trials in Ax
    planned_batches: int = 400  # into which a budget is cut, each a replication to the engine
    trial_share: float = 0.025  # of those, the most in one trial
    open_replications: int = 2000  # planned at first if there is no budget
    open_trials: int = 99  # planned at first if requests are ignored
    fewest_for_a_wall: int = 5  # arms, from which the level of a wall is learnt

    def is_scarce(self, replications: float, d: int) -> bool:
        """Whether so many replications are a small budget for `d` variables."""
        return bool(replications < self.scarce_budget * (d + self.extra_sites))


SETTINGS = Settings()
