"""Power-flow engines, and the linear algebra under them."""
