"""How `paper` and `paper-small` learn: from unpaired scans, by the seven losses of Liu and Yap (2024)."""
