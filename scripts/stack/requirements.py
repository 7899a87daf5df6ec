"""Print the requirements in setup.cfg, and in the named extras, that this Python does not meet."""

import configparser
import sys
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

config = configparser.ConfigParser()
config.read(Path(__file__).parents[2] / "setup.cfg", encoding="utf-8")
wanted = config["options"]["install_requires"].split()
for extra in sys.argv[1:]:
    wanted += config["options.extras_require"][extra].split()
for requirement in map(Requirement, wanted):
    try:
        if requirement.specifier.contains(metadata.version(requirement.name), prereleases=True):
            continue
    except metadata.PackageNotFoundError:
        pass
    print(requirement)
