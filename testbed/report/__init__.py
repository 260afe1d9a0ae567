"""The report: its verdict in words, its figures, and the page that holds them."""
