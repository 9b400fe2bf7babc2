"""Pipeline 3: a tone curve and a linear filter do what they can exactly, and the networks do the rest."""
