"""How each bus is supplied: its system, its phases and returns, and its base voltage."""
