"""The stationary density as a sum of Gaussians, fitted through the Fokker-Planck residual."""
