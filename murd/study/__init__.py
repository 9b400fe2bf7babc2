"""Many scans at once: tables, folders and BIDS, harmonizing them all, and ComBat on their measures."""
