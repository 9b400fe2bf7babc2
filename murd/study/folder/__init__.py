"""A study's output folder: what it was made from, what it holds, and who may write to it."""
