"""Small re-implementations of the paper's rivals, at the size of MURD's `compact` configuration."""
