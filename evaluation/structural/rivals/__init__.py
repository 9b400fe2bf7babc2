"""Our own small versions of the two methods that Liu and Yap (2024) compare MURD with."""
