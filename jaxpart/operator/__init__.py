"""The Fokker-Planck operator L, applied in two ways."""
