"""Named bundles of arrays, which kernels pass to each other as one pointer.

numba passes a tuple of arrays by value, seven words for each array and call. That is slow to run,
and far slower to compile.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, dataclass_transform, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from switchopt.models.kernels.internals import AttributeTemplate, infer_getattr, make_array, populate_array
from switchopt.models.kernels.records import layout_of

_WORD = ir.IntType(64)


@dataclass_transform(frozen_default=True, eq_default=False)
class Bundle:
    """A subclass lists arrays, single records, other bundles and whole numbers as annotations.

    Each is written to a block of words: an array as its address and shape, the others as one word.
    """

    _numba_type_: ClassVar["BundleType"]

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)
        members = tuple((name, numba_type(annotation)) for name, annotation in cls.__annotations__.items())
        cls._numba_type_ = BundleType(cls.__name__, members)
        cls._layouts = {  # type: ignore[attr-defined]
            name: layout_of(cls.__annotations__[name])
            for name, kind in members
            if isinstance(kind, (types.Array, types.Record))
        }

    def __post_init__(self) -> None:
        words, layouts = [], self._layouts  # type: ignore[attr-defined]
        for name, _ in self._numba_type_.members:
            value = getattr(self, name)
            if name not in layouts:
                words.append(value._address if isinstance(value, Bundle) else int(value))  # type: ignore[attr-defined]
            elif (value.dtype, value.ndim) == layouts[name] and value.flags.c_contiguous:
                words += [value.ctypes.data, *value.shape]
            else:
                raise TypeError(f"{type(self).__name__}.{name} is not a contiguous array of its declared type")
        block = np.array(words, np.int64)
        vars(self).update(_block=block, _address=block.ctypes.data)

    def replaced(self, **changes: Any) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def __reduce__(self) -> tuple[type, tuple]:
        """A copy needs a block of its own."""
        return type(self), tuple(getattr(self, spec.name) for spec in fields(self))  # type: ignore[arg-type]


def numba_type(annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, Bundle):
        return annotation._numba_type_
    if get_origin(annotation) is tuple:
        return types.Tuple([numba_type(part) for part in get_args(annotation)])
    dtype, dimensions = layout_of(annotation)
    element = numba.from_dtype(dtype)
    return types.Array(element, dimensions, "C") if dimensions else element


class BundleType(types.Type):
    def __init__(self, name: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.members = members
        # numba hashes a type at every step of a compilation, so the key is a string, whose hash is kept.
        self.layout_text = repr([name, [(member, getattr(kind, "layout_text", str(kind))) for member, kind in members]])
        super().__init__(name)

    @property
    def key(self) -> str:
        return self.layout_text


@extending.register_model(BundleType)
class _BundleModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: BundleType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.unbox(BundleType)
def _unbox(_: BundleType, bundle: Any, unboxer: Any) -> Any:
    number = unboxer.pyapi.object_getattr_string(bundle, "_address")
    address = unboxer.pyapi.long_as_longlong(number)
    unboxer.pyapi.decref(number)
    return extending.NativeValue(unboxer.builder.inttoptr(address, _WORD.as_pointer()))


@infer_getattr
class _Members(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, kind: BundleType, name: str) -> Any:
        return dict(kind.members).get(name)


@extending.lower_getattr_generic(BundleType)
def _load_member(context: Any, builder: Any, kind: BundleType, block: Any, name: str) -> Any:
    offset = 0
    for member_name, member in kind.members:
        if member_name == name:
            break
        offset += 1 + getattr(member, "ndim", 0)
    words = [builder.load(builder.gep(block, [_WORD(offset + at)])) for at in range(1 + getattr(member, "ndim", 0))]
    for word in words:  # a block never changes, so these loads may leave their loops
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if isinstance(member, BundleType):
        return builder.inttoptr(words[0], _WORD.as_pointer())
    if isinstance(member, types.Record):
        return builder.inttoptr(words[0], context.get_value_type(member))
    if not isinstance(member, types.Array):
        return words[0]
    element = context.get_data_type(member.dtype)
    strides = [_WORD(context.get_abi_sizeof(element))]
    for length in reversed(words[2:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = make_array(member)(context, builder)
    data = builder.inttoptr(words[0], element.as_pointer())
    populate_array(array, data=data, shape=words[1:], strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
