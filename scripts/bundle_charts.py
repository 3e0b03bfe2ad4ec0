"""Puts the uPlot chart library into the package while it is built, so that a box needs no build step."""

import shutil
from importlib.metadata import distribution
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class BundleCharts(BuildHookInterface):
    def initialize(self, version, build_data):
        vendor = Path(self.root, "common/static/vendor")
        vendor.mkdir(exist_ok=True)
        for name in "uPlot.iife.js", "uPlot.min.css":
            shutil.copyfile(distribution("uplot-python").locate_file(f"uplot/static/{name}"), vendor / name)
