"""Controllers: each turns a horizon into a plan."""
