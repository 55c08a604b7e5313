"""What problems with a start need, for maps and flows alike."""
