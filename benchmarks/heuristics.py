"""The heuristics of `auto`, and the settings that turn each off. `ablation` measures them."""

from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.problems import heuristic_cases as cases
from botorch_ext.settings import SETTINGS

LIMITS, SMALL, SELECTION, FRONTS = ("limits",), ("small budgets",), ("selection",), ("fronts",)


class Heuristic(NamedTuple):
    """Its `neutral` settings, its `case`, and the `kinds` of problem that it is confined to."""

    neutral: dict
    case: Callable | None = None
    kinds: tuple = ()

    def applies(self, kind):
        return not self.kinds or kind in self.kinds

    def effects(self, seeds):
        """For each seed, the log of the factor by which the case is worse without it."""
        with turned_off(self):
            without = [self.case(seed) for seed in seeds]
        return np.log(without) - np.log([self.case(seed) for seed in seeds])


def turned_off(*heuristics):
    """A context in which the frozen settings have the neutral values."""
    return patch.dict(vars(SETTINGS), [item for one in heuristics for item in one.neutral.items()])


HEURISTICS = {
    # The local model
    "high cells": Heuristic({"high_fence": 1e9}, cases.low_wall),
    "warp": Heuristic({"warp_fence": 1e250}, cases.wall_for_another_model),
    "rare events": Heuristic({"jumps_alike": 1.0}, cases.rare_events),
    "unshared events": Heuristic({"unshared_jumps": 0}, cases.events_on_shared_streams),
    "block effects": Heuristic({"largest_block_effect": 0}, cases.wall_under_shared_noise),
    "event outputs": Heuristic({"tied_sites": 10**9}, kinds=LIMITS),
    "rising noise": Heuristic({"highest": 0, "highest_far": 0}, cases.rising_noise),
    "distant cells": Heuristic({"trusted_radius": 1e9}, cases.other_shape_far_away),
    "precise cells": Heuristic({"precision_rank": 0}, cases.precise_cells),
    "roughness": Heuristic({"has_roughness": False}, cases.ripples),
    "fine detail": Heuristic({"detail_evidence": 1.0}, cases.noisy_bowl),
    "scarce priors": Heuristic({"scarce_polynomials": 1.0, "enough_cells": 1}, cases.few_sites),
    "cold restart": Heuristic({"leap": 1e300}, cases.leaving_a_plateau),
    # The trust region
    "least width": Heuristic({"least_signal": 0, "misfit_share": 0}, cases.noisy_search),
    "stretch": Heuristic({"long_drift": 1e9}, cases.long_way),
    "inner draws": Heuristic({"inner_distance": 1.0}, cases.shared_kinks),
    "orthogonal draws": Heuristic({"is_orthogonal": False}, cases.slopes_from_one_round),
    "mirrored draws": Heuristic({"mirror_margin": 1e9}, cases.draws_beside_a_bound),
    "random moves": Heuristic({"random_moves": 0}, cases.many_categories),
    "cautious steps": Heuristic({"step_caution": 0}, cases.steps_on_noise),
    "drift": Heuristic({"drift_memory": 1.0}, cases.drift_at_rest),
    "shared noise": Heuristic({"least_own_share": 1.0}, cases.shared_slopes),
    # The budget
    "centre": Heuristic({"tries_center": False}),
    "last round": Heuristic({"last_round": 0}),
    "round sizes": Heuristic({"round_shares": (0.05, 0.05, 0.05)}),
    "single replications": Heuristic({"quiet_share": 0}),
    # The global search
    "leading": Heuristic({"few_variables": 0}, kinds=SMALL),
    "greedy lead": Heuristic({"beta": (3.2, 3.2)}, kinds=SMALL),
    "neighbours": Heuristic({"neighbour_step": 1e-9}),
    "axes": Heuristic({"axis_points": 1}),
    "blind search": Heuristic({"blind_share": 0}),
    "same basin": Heuristic({"same_basin": 0}),
    "narrow optimum": Heuristic({"depth_errors": 1e9}),
    "fading": Heuristic({"global_patience": 1e9}),
    # Other basins
    "patience": Heuristic({"patience": (9, 0, 9)}),
    "last race": Heuristic({"finalists": 0}),
    "survey windows": Heuristic({"survey_windows": (None,)}),
    "exploration": Heuristic({"exploration_starts": (9, 9)}),
    "combinations": Heuristic({"combination_budget": 10**9}),
    "trend": Heuristic({"rippled_optima": 10**9}, cases.rippled_bowl),
    # The answer
    "overruling": Heuristic({"overruling_errors": 1e9}),
    "disappointment": Heuristic({"disappointing_errors": 1e9}),
    "locating": Heuristic({"locating_share": 0}, kinds=LIMITS),
    "waiting for events": Heuristic({"ample_room": 0}, kinds=LIMITS),
    "securing": Heuristic({"securing_parts": -9}, kinds=LIMITS),
    "surprise": Heuristic({"surprising_chance": 0}, kinds=LIMITS),
    "own noise": Heuristic({"variances_alike": 1e100, "overstated": (1e100, 0)}, kinds=LIMITS),
    # Selection among a few solutions
    "missed events": Heuristic({"event_fence": 1e9}, kinds=SELECTION),
    "borrowed noise": Heuristic({"borrowed_dof": 0}, kinds=SELECTION),
    "ranked shares": Heuristic({"rank_power": 1e-9}, kinds=SELECTION),
    # The gap
    "wide region": Heuristic({"wide_gap_caution": SETTINGS.gap_caution}),
    "shells": Heuristic({"most_shells": 0}),
    "plateau": Heuristic({"plateau_sites": 1}),
    "wells": Heuristic({"well_depth": 1e9}),
    "free slope": Heuristic({"free_slope": 0}),
    "shared losses": Heuristic({"rare_loss": 1e9}),
    "fine peaks": Heuristic({"fine_caution": 0}),
    "chance detail": Heuristic({"significant_detail": -1e9}),
    "ripples": Heuristic({"ripple_depth": 0}),
    "unseen events": Heuristic({"usual_sds": 1e9}),
    "kinks": Heuristic({"kinked_variables": 0}),
    # Statistics
    "steady ratios": Heuristic({"steady_denominator": 0}, kinds=("statistics",)),
    # Trade-offs
    "close draws": Heuristic({"closest_draw": 1.0}, kinds=FRONTS),
    "hopeful points": Heuristic({"hopeful_share": 0}, kinds=FRONTS),
}
