"""Builds the optional CPU kernel. The rest of the project's metadata is in pyproject.toml."""

import ctypes
import importlib.metadata
import importlib.util
import os
import platform
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

PACKAGE = "jaxhlcp._backends.kernel"
SOURCES = Path("jaxhlcp/_backends/kernel/src")
HASHING = runpy.run_path(str(SOURCES.with_name("sources.py")))
SOURCE_HASH = HASHING["source_hash"](SOURCES)
# The translation units of one variant. The slowest to compile come first.
UNITS = ["sparse", "dense_float32", "dense_float64", "conic", "handlers"]
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-DNDEBUG",
    # This refuses any part of Eigen whose licence is stricter than the MPL.
    "-DEIGEN_MPL2_ONLY",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fvisibility=hidden",
    "-Wall",
    "-Wextra",
]
# One library for each instruction set, by rising demands. The loader picks one at run time.
VARIANTS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    VARIANTS["avx2"] = ["-mavx2", "-mfma"]
    VARIANTS["avx512"] = ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl"]


def extensions() -> list[Extension]:
    """The kernel's libraries. If one does not compile, the install goes on without it."""
    jaxlib = importlib.util.find_spec("jaxlib")
    eigen = next(iter(importlib.metadata.distributions(name="cmeel-eigen")), None)
    if platform.system() == "Windows" or jaxlib is None or jaxlib.origin is None or eigen is None:
        return []
    headers = ["-isystem", str(Path(jaxlib.origin).parent / "include")]
    headers += ["-isystem", str(eigen.locate_file("cmeel.prefix/include/eigen3"))]
    extra = os.environ.get("JAXHLCP_CXXFLAGS", "").split()
    common = [*FLAGS, *headers, f"-I{SOURCES}", f'-DJAXHLCP_SOURCE_HASH="{SOURCE_HASH}"']

    def library(name: str, units: list[str], flags: list[str], link: list[str]) -> Extension:
        sources = [str(SOURCES / "ffi" / f"{unit}.cc") for unit in units]
        return Extension(
            f"{PACKAGE}._{name}",
            sources,
            language="c++",
            extra_compile_args=flags,
            extra_link_args=link,
            optional=True,
        )

    # The build itself loads the first library, so that gets no sanitizer and no instruction set.
    return [
        library("cpu_level", ["cpu_level"], FLAGS + ["-Werror"] * ("-Werror" in extra), []),
        *(library(name, UNITS, common + flags + extra, extra) for name, flags in VARIANTS.items()),
    ]


def requested_variants() -> list[str] | None:
    """Those that `JAXHLCP_VARIANTS` names, or `None` if it is not set."""
    names = os.environ.get("JAXHLCP_VARIANTS", "").replace(",", " ").split()
    if names == ["all"]:
        return list(VARIANTS)
    if not set(names) <= set(VARIANTS):
        raise SystemExit(f"JAXHLCP_VARIANTS must be all or some of {list(VARIANTS)}, not {names}.")
    return names or None


class PlainLibraries(build_ext):
    """Builds libraries for ctypes: every variant for a wheel, and this CPU's if editable."""

    command_name = "build_ext"

    def get_ext_filename(self, fullname: str) -> str:
        """The names hold no version of Python."""
        return os.path.join(*fullname.split(".")) + ".so"

    def run(self) -> None:
        # setuptools clears `inplace` while it builds.
        self.for_this_cpu = bool(self.inplace or self.editable_mode)
        super().run()

    def build_extensions(self) -> None:
        names = requested_variants()
        # What an earlier build has left must not pass for the result of this one.
        for extension in self.extensions:
            Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
        probe, *variants = self.extensions
        self.build_libraries([probe])
        path = Path(self.get_ext_fullpath(probe.name)).resolve()
        if not path.exists():
            return
        path.with_name(HASHING["HASH_FILE"]).write_text(SOURCE_HASH)
        if names is None and self.for_this_cpu:
            names = [list(VARIANTS)[ctypes.CDLL(str(path)).jaxhlcp_cpu_level()]]
        by_name = dict(zip(VARIANTS, variants, strict=True))
        self.build_libraries([by_name[name] for name in dict.fromkeys(names or VARIANTS)])

    def build_libraries(self, libraries: list[Extension]) -> None:
        """Compile all their translation units in parallel, and link each library."""

        def compile_unit(library: Extension, source: str) -> str:
            folder = os.path.join(self.build_temp, library.name)
            flags = library.extra_compile_args
            return self.compiler.compile([source], output_dir=folder, extra_postargs=flags)[0]

        # A compiler takes up to about 1 GB, so there are never more of them than one variant needs.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, len(UNITS))) as pool:
            started = [
                [pool.submit(compile_unit, library, source) for source in library.sources]
                for library in libraries
            ]
            for library, units in zip(libraries, started, strict=True):
                try:
                    self.compiler.link_shared_object(
                        [unit.result() for unit in units],
                        self.get_ext_fullpath(library.name),
                        extra_postargs=library.extra_link_args,
                        target_lang="c++",
                    )
                except (CCompilerError, ExecError) as error:
                    self.warn(f"{library.name} was not built: {error}")


class WheelForAnyPython(bdist_wheel):
    """And so one wheel serves every version."""

    command_name = "bdist_wheel"

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=extensions(),
    cmdclass={"build_ext": PlainLibraries, "bdist_wheel": WheelForAnyPython},
)
