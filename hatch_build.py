"""Requires the embedded server only where it has a wheel.

No environment marker tells musl from glibc, or a free-threaded Python from the usual one. So the
Python that builds the package decides, and SLOSH_WITH_SERVER=0 or 1 overrules it.
"""

import os
import sysconfig
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.tags import platform_tags


class Dependencies(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        musl = any(tag.startswith("musllinux") for tag in platform_tags())
        usual = "0" if musl or sysconfig.get_config_var("Py_GIL_DISABLED") else "1"
        server = [self.config["server"]] * (os.environ.get("SLOSH_WITH_SERVER", usual) != "0")
        metadata["dependencies"] = [*self.config["dependencies"], *server]
