"""The diffusion harmonizers with networks. Importing any of them imports TensorFlow."""
