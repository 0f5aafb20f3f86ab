"""The local Gaussian at each mode, with their mixture and the shear. It knows only a target."""
