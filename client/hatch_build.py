"""Adds what `fractile-client` needs from outside this folder: the protocol package and the licence."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class AddProtocol(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        unpacked = (root / "PKG-INFO").exists()  # a source distribution has both beside this file
        protocol = root / "fractile_protocol" if unpacked else root.parent / "protocol" / "fractile_protocol"
        licence = str((root if unpacked else root.parent) / "LICENSE")
        build_data["force_include"][str(protocol)] = "fractile_protocol"
        if self.target_name == "wheel":
            build_data["extra_metadata"][licence] = "LICENSE"
        else:
            build_data["force_include"][licence] = "LICENSE"
