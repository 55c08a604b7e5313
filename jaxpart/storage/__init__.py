"""The file format: archives without pickle, and a solution's record in them."""
