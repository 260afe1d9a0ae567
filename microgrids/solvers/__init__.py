"""Ways to solve the dispatch problem."""
