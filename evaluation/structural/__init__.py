"""Scripts for structural scans, and for tables of their measures."""
