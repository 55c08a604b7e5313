"""References that share no numerics with the method, so that they can check it."""
