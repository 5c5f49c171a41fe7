"""Speed and scale, beside the peers. Needs the `benchmark` extra."""
