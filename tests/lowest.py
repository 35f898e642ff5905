"""Print each requirement of the package and its tests, held to the release that its bound names."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = [*project["dependencies"], *extras["formats"], *extras["test"]]
print(*(line.replace(">=", "==") for line in requirements if ">=" in line))
