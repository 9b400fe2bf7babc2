"""What a cohort says of its scanners. Studies, evaluation and fine-tuning share it."""
