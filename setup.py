"""Builds the optional C++ kernel. Everything else is declared in pyproject.toml."""

import importlib.util
import os
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNEL = Path("jaxsan/_native/kernel")

# The kernel uses no Python API, so one wheel can serve every version. But from 3.15 on it is built
# against a newer jaxlib than 3.11 has, and free-threaded builds refuse the abi3 tag.
PORTABLE = sys.version_info < (3, 15) and not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildKernel(build_ext):
    def build_extensions(self) -> None:
        compile_all = self.compiler.compile

        def in_parallel(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
                return list(pool.map(lambda x: compile_all([x], **options)[0], sources))

        self.compiler.compile = in_parallel
        super().build_extensions()

    def build_extension(self, ext: Extension) -> None:
        try:
            super().build_extension(ext)
        except Exception:
            # The failure is tolerated, so a kernel left by an earlier build would be packaged.
            Path(self.get_ext_fullpath(ext.name)).unlink(missing_ok=True)
            raise


def extensions() -> list[Extension]:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        return []
    headers = Path(jaxlib.origin).parent / "include"
    flags = ["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-fvisibility=hidden", "-Wno-psabi"]
    # These two let loops with sqrt or a comparison vectorise. Unlike -ffast-math they keep NaNs.
    flags += ["-fno-math-errno", "-fno-trapping-math"]
    return [
        Extension(
            "jaxsan._native._kernel",
            sources=sorted(map(str, KERNEL.glob("*.cc"))),
            depends=sorted(map(str, KERNEL.glob("*.h"))),
            extra_compile_args=[*flags, "-isystem", str(headers)],
            language="c++",
            optional=True,  # With no compiler the package installs and runs on XLA.
            py_limited_api=PORTABLE,
        )
    ]


setup(
    ext_modules=extensions(),
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if PORTABLE else {},
)
