"""The one-letter flags. Fire would derive them from unique initials, so that a new flag could take a released one."""

# By command, the parameters whose first letter is a flag.
_SHORTENED = {
    "murd demo": ("folder",),
    "murd harmonize": ("to", "reference", "grid"),
    "murd interpolate": ("end",),
    "murd train": ("minutes", "name"),
    "murd finetune": ("name", "contrast"),
    "murd evaluate": ("model", "to", "outputs", "split", "contrast", "workers"),
    "murd study": ("to", "reference", "grid", "contrast", "workers"),
    "murd combat": ("keep", "reference", "load"),
    "murd dwi fit": ("target", "keep", "workers"),
    "murd dwi apply": ("mask", "site", "tissues", "covariates", "directions", "grid"),
    "murd dwi evaluate": ("model", "folds", "permutations", "contrast", "workers"),
    "murd zoo pack": ("zoo",),
}


def short_flags(command: str) -> dict[str, str]:
    """A command's parameters, by their letter."""
    return {name[0]: name for name in _SHORTENED.get(command, ())}
