"""Prints the lowest version that pyproject.toml allows of each requirement, as constraints.

They are exact, so a bound that can never be met, as another package needs more, fails to install.
"""

import re
import tomllib
from itertools import chain
from pathlib import Path

pyproject = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
project, build = pyproject["project"], pyproject["build-system"]
extras = project["optional-dependencies"].values()
for requirement in chain(build["requires"], project["dependencies"], *extras):
    if bounded := re.match(r"([\w.-]+)[^;]*?>= *([\w.]+)", requirement):
        print(f"{bounded[1]}=={bounded[2]}")
