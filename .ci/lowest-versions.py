"""Prints the lowest version that pyproject.toml allows of each requirement, as constraints.

They are exact, so a bound that can never be met, as another package needs more, fails to install.
"""

import re
import tomllib
from itertools import chain
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
    if bounded := re.match(r"([\w.-]+)[^;]*?>= *([\w.]+)", requirement):
        print(f"{bounded[1]}=={bounded[2]}")
