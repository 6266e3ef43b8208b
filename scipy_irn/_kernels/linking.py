"""Linking a deep tree of compiled functions once, at its root.

numba links each function's callees into it and optimises them all again. For the solver loop
that takes several times as long. So a piece is compiled alone, and only remembers its callees.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Whole(JITCodeLibrary):
    """A code library that links every function that it calls, at any depth."""

    def add_linking_library(self, library: Any) -> None:
        for needed in (library, *getattr(library, "callees", ())):
            super().add_linking_library(needed)


class _Piece(_Whole):
    """A code library that only lists its callees, and leaves linking them to the root."""

    callees: Any = ()

    def finalize(self) -> None:
        self.callees, self._linking_libraries = dict.fromkeys(self._linking_libraries), []  # type: ignore[has-type]
        super().finalize()

    def _verify_declare_only_symbols(self) -> None:
        """The callees are already in the execution engine, which finds them by name."""

    def _optimize_final_module(self) -> None:
        """That is left to the root."""


class Whole(Compiler):
    """The pipeline for a function that Python calls, or that is cached."""

    library: Any = _Whole

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class Pieces(Whole):
    """The pipeline for a function that only compiled code calls."""

    library = _Piece
