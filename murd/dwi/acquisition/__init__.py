"""A diffusion scan as it was acquired: reading it, with its gradients, shells and mask."""
