"""Every private interface of numba that we use, in one place and checked when it is imported."""

from importlib import import_module
from typing import Any

import numba

from switchopt.instances.errors import InputError

SUPPORTED = "numba>=0.61,<0.69"


def private(module: str, name: str, *members: str) -> Any:
    try:
        found = getattr(import_module(f"numba.{module}"), name)
        for member in members:
            getattr(found, member)
    except (ImportError, AttributeError) as error:
        cause = f"numba {numba.__version__} lacks an interface that switchopt needs ({error})"
        raise InputError(f'{cause}; run pip install "{SUPPORTED}"') from error
    return found


CPUDispatcher = private("core.registry", "CPUDispatcher", "get_call_template", "_compile_for_args", "disable_compile")
CompileResult = private("core.compiler", "CompileResult", "_reduce", "_rebuild")
CompilerBase = private("core.compiler", "CompilerBase")
PassBuilder = private("core.compiler", "DefaultPassBuilder", "define_nopython_pipeline")
Builtin = private("core.types.functions", "BaseFunction", "get_call_type")
CodeLibrary = private(
    "core.codegen",
    "JITCodeLibrary",
    "_optimize_functions",
    "_optimize_final_module",
    "_finalize_final_module",
    "get_pointer_to_function",
    "_ensure_finalized",
)
Codegen = private("core.codegen", "JITCPUCodegen", "set_env", "magic_tuple")
compiler_lock = private("core.compiler_lock", "global_compiler_lock")
AttributeTemplate = private("core.typing.templates", "AttributeTemplate")
infer_getattr = private("core.typing.templates", "infer_getattr")
make_array = private("np.arrayobj", "make_array")
populate_array = private("np.arrayobj", "populate_array")
dumps = private("core.serialize", "dumps")
