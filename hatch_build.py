"""Hatch's build hook, which compiles the C kernels for a wheel or an editable install."""

import importlib.util
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def _builder() -> ModuleType:
    """Return the package's build.py, without the package, whose dependencies are not here."""
    path = Path(__file__).parent / "dasksparse/kernels/compiled/build.py"
    spec = importlib.util.spec_from_file_location("build_kernels", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class CompileKernels(BuildHookInterface):
    def dependencies(self) -> list[str]:
        return [] if _builder().system_compiler() else ["ziglang>=0.14"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        libraries = _builder().build_all()
        build_data["artifacts"] += [str(path.relative_to(self.root)) for path in libraries]
        # They use nothing of Python's, so one wheel serves every version.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}
