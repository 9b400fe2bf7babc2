"""The command that makes the tutorial's dataset."""


def example(folder: str) -> None:
    """Make the tutorial's small BIDS dataset of simulated brains, offline.

    Args:
        folder: A new folder, which becomes the dataset.

    Example:
        murd example bids
    """
    from murd.example.dataset import write_example

    print(f"Wrote {write_example(folder)} simulated scans to {folder}")
