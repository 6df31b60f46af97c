"""Installs the start-up hook, for which pyproject.toml has no key."""

import os
import sysconfig

from setuptools import Distribution, setup


class WithData(Distribution):
    has_data = Distribution.has_data_files  # the name by which an editable install asks


site_packages = os.path.relpath(sysconfig.get_path("purelib"), sysconfig.get_path("data"))
setup(
    distclass=WithData,
    data_files=[(site_packages, ["startup/ldf_fem_preload.pth", "startup/ldf_fem_preload.py"])],
)
