"""Named tuples that compiled functions pass on as one pointer.

By value, a `System` is nearly 200 numbers, which numba copies at every call and at every use of a
field. LLVM then takes a long time to remove the copies.
"""

from typing import Any, TypeVar

from numba import extending, typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

_T = TypeVar("_T", bound=type)


class TuplePointer(types.Type):
    """The type of a pointer to a named tuple, which lasts for one call from Python."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"TuplePointer({target})")


def by_reference(kind: _T) -> _T:
    """Have compiled functions take a class of named tuples by reference, and read its fields."""

    @extending.typeof_impl.register(kind)
    def _(value: Any, _context: Any) -> TuplePointer:
        return TuplePointer(types.NamedTuple([typeof(field) for field in value], kind))

    return kind


@extending.register_model(TuplePointer)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, reference: TuplePointer) -> None:
        target = manager.lookup(reference.target).get_value_type()
        super().__init__(manager, reference, target.as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = TuplePointer

    def generic_resolve(self, reference: TuplePointer, name: str) -> Any:  # type: ignore[override]
        return dict(zip(reference.target.fields, reference.target, strict=True)).get(name)


@extending.lower_getattr_generic(TuplePointer)
def _field(_context: Any, builder: Any, reference: TuplePointer, pointer: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, pointer, 0, reference.target.fields.index(name))
    # This turns the vectoriser off, for which numba has only a global switch. Loops over sparse
    # rows gain nothing by it, and LLVM 14 aborts on what it makes of one of them.
    builder.function.attributes.add("noimplicitfloat")
    return _constant(builder, place)


def _constant(builder: Any, place: Any) -> Any:
    """Read what never changes. A loop need then not read it again after each write to an array."""
    kind = place.type.pointee
    if not hasattr(kind, "elements"):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(None)  # LLVM would drop the mark when it splits the reading of a whole structure.
    for k in range(len(kind.elements)):
        part = _constant(builder, cgutils.gep_inbounds(builder, place, 0, k))
        value = builder.insert_value(value, part, k)
    return value


@extending.unbox(TuplePointer)
def _unbox(reference: TuplePointer, value: Any, c: Any) -> Any:
    target = c.unbox(reference.target, value)
    slot = cgutils.alloca_once_value(c.builder, target.value)
    # The tuple is constant only from here on. With an address that comes out of a call to Python,
    # which LLVM cannot see into, no read of a field can be moved before the writing.
    address = c.pyapi.long_from_unsigned_int(c.builder.ptrtoint(slot, cgutils.intp_t))
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), slot.type)
    c.pyapi.decref(address)
    return extending.NativeValue(pointer, target.is_error, target.cleanup)
