"""Scripts for diffusion MRI."""
