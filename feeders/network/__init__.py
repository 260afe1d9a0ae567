"""The engineering model: elements with names, phases and ratings. Edits change it, and it compiles to a circuit."""
