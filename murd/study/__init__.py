"""Many scans at once: the tables that list them."""
