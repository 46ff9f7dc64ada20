"""Every claim that a run makes: intervals, gaps, feasibility and comparisons."""
