"""Rates of escape that are too rare to count, from paths that are made to escape."""
