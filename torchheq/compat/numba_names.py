"""The names from Numba's internals that the CPU loops use. All were seen in Numba 0.61 and later.

If one is gone, this module cannot be imported, or no loop can be compiled. Either way the dispatcher warns once
and runs plain torch.
"""

import gc
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils, compiler
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

__all__ = [
    "FunctionCache",
    "QuickCompiler",
    "array_field",
    "cgutils",
    "get_host_cpu_features",
    "register_part",
    "use_cache",
]

# These passes serve closures, array expressions and Numba's own inlining, which no loop uses.
_IDLE_PASSES = {
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "literal_unroll",
    "inline_overloads",
    "nopython_rewrites",
}


def use_cache(compiled: Any, cache: FunctionCache) -> None:
    """Give a compiled function a cache of our own class. Numba's ``cache=True`` raises if a cache is damaged."""
    compiled._cache = cache


def array_field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    """An array's ``"data"`` or ``"shape"`` in one instruction. ``context.make_array`` copies it to the stack."""
    return context.data_model_manager[kind].get(builder, array, name)


class QuickCompiler(compiler.CompilerBase):
    """Numba's compiler, less the work that a loop does not need."""

    def define_pipelines(self) -> list[Any]:
        if self.state.library is None and not self.state.flags.nrt:
            self.state.library = _Whole(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [item for item in manager.passes if item[0].name() not in _IDLE_PASSES]
        manager.finalize()
        return [manager]

    def compile_extra(self, func: Any) -> Any:
        # Compiling makes so many objects that Python would search all of torch's for garbage again and again.
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collects:
                gc.enable()


class _Whole(JITCodeLibrary):
    """LLVM code that is optimized once, after its parts are linked in. If a method is renamed, that takes longer.

    The round that is left out helps Numba to find counts of references that cancel.
    """

    def _optimize_functions(self, ll_module: Any) -> None:
        pass


class _Part(_Whole):
    """LLVM code that is only ever linked into a caller."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def register_part(name: Callable[..., Any], choose: Callable[..., Any], **options: Any) -> None:
    """Make a compiled call of ``name`` run the function that ``choose`` returns for the types of its arguments.

    Numba's ``overload`` does the same, but it optimizes each function together with all that it calls, and makes
    machine code of the whole. It would do that work five times for a function that is five calls deep, and again
    for each set of options among the callers. Here only the outermost function is optimized.
    """

    def find(kinds: Any) -> Any:
        """The part counts references to arrays if its caller does, unless ``options`` say otherwise."""
        return translate(tuple(kinds), options.get("_nrt", ConfigStack().top().nrt))

    @cache
    def translate(kinds: tuple[Any, ...], counts_references: bool) -> Any:
        flags: Any = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, options | {"nopython": True, "_nrt": counts_references})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Part(target.codegen(), name.__name__)
        function = choose(*kinds)
        return compiler.compile_extra(
            typing, target, function, kinds, None, flags, {}, library, QuickCompiler
        )

    class Template(AbstractTemplate):
        key = name

        def generic(self, args: Any, kws: Any) -> Any:
            return None if kws else find(map(types.unliteral, args)).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = find(signature.args)
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, values)

    infer_global(name, types.Function(Template))
    lower_builtin(name, types.VarArg(types.Any))(call)
