"""What is found before any chain starts: modes, their Laplace Gaussians, and the shear."""
