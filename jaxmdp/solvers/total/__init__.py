"""Proposals for total reward and reachability."""
