"""What is found out about a scan before it is harmonized: its brain, tissues, contrast and problems."""
