"""A study's tables, the folder that holds them, and their exports."""
