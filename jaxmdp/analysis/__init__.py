"""Questions about a model and a policy: Bellman operators, the chain, simulation."""
