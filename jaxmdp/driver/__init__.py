"""The one loop, with its budget, its status and its checkpoints."""
