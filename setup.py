"""Build the kernels, with OpenMP where the compiler has it."""

import os
import sys
import tempfile
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

# None of these changes a result or the floating-point mode; they let loops vectorise.
UNIX_FLAGS = ["-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        if self.compiler.compiler_type == "msvc":
            flags, options = ["/O2"], [(["/openmp"], [])]
        else:
            flags = UNIX_FLAGS
            options = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
        # On macOS, a second OpenMP runtime beside PyTorch's or scikit-learn's aborts the process.
        if os.environ.get("OT_SON_OPENMP", "0" if sys.platform == "darwin" else "1") == "0":
            options = []
        compile_args, link_args = next((o for o in options if self.links(*o)), ([], []))
        for extension in self.extensions:
            extension.extra_compile_args = flags + compile_args
            extension.extra_link_args = link_args
        super().build_extensions()

    def links(self, compile_args: list[str], link_args: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_args)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_args)
            except (CompileError, LinkError):
                return False
        return True


kernels = Extension(
    "ot_son._kernels",
    ["csrc/_kernels.pyx", *sorted(glob("csrc/*.c"))],
    include_dirs=["csrc"],
    depends=sorted(glob("csrc/*.h") + glob("csrc/*.pxi")),
)
setup(ext_modules=cythonize([kernels], build_dir="build"), cmdclass={"build_ext": BuildKernels})
