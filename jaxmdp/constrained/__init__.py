"""Several objectives on one model: limits on costs, and Pareto fronts."""
