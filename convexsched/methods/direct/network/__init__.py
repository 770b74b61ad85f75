"""The two closed forms for networks. Each runs the sweep, and derives its own multipliers."""
