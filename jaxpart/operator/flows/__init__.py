"""A flow's own operator: its Fokker-Planck generator, on cells that each hold a polynomial."""
