"""The convex route for a network: its cones, its program, its repair and its engine."""
