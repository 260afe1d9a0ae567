"""What the elements of a circuit draw as time passes."""
