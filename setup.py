"""The metadata is in pyproject.toml. This adds the zoo's bundled models to the wheel."""

import json
import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

ROOT = Path(__file__).parent


class BuildWithZoo(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:  # a checkout reads zoo/ in place
            return
        target = Path(self.build_lib, "murd", "_zoo")
        shutil.rmtree(target, ignore_errors=True)
        target.mkdir(parents=True)
        shutil.copy(ROOT / "zoo" / "registry.json", target)
        for entry in json.loads((target / "registry.json").read_bytes())["models"]:
            if entry["bundled"]:
                shutil.copytree(ROOT / "zoo" / entry["location"], target / entry["location"])


setup(cmdclass={"build_py": BuildWithZoo})
