"""Maps and flows, their domains and their noise."""
