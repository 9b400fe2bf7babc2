"""Training the `spectral` networks: on what a tone curve and a linear filter leave."""
