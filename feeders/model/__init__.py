"""A network as the arrays that the engines solve."""
