"""The `murd` command."""
