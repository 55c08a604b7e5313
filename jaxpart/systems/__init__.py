"""Maps and their noise."""
