"""Several links: their parts, their grids, their schedules and the rates that they can share."""
