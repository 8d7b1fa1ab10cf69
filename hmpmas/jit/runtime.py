"""The built-in functions of `language.py` that are written in LLVM's own language."""

from __future__ import annotations

import mmap

from hmpmas.jit.language import TILE_ROWS

VECTOR, MATRIX = "{ptr, i64}", "{ptr, i64, i64}"
# Tell LLVM that a store to an array changes no field of a struct, so that loops need not read fields again.
ELEMENT, FIELD = "!tbaa !3", "!tbaa !4"
PYTHON_FUNCTIONS = (
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyObject_CallNoArgs",
    "Py_DecRef",
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "Py_FatalError",
    "PyErr_Occurred",
)


def _loops(wide: str, narrow: str, sums: bool = False) -> str:
    """Four values at a time and then the rest: most arrays here are too short for LLVM's own vector loops."""
    wide_sum = "%sums = phi <4 x double> [zeroinitializer, %start], [%more, %wide]" if sums else ""
    reduced = "%part = call reassoc double @llvm.vector.reduce.fadd.v4f64(double 0.0, <4 x double> %sums)"
    narrow_sum = "%sum = phi double [%part, %between], [%next, %narrow]" if sums else ""
    return f"""
  %whole = and i64 %n, -4
  br label %wide.test
wide.test:
  %i = phi i64 [0, %start], [%i.next, %wide]
  {wide_sum}
  %wide.on = icmp slt i64 %i, %whole
  br i1 %wide.on, label %wide, label %between
wide:
  %a.i = getelementptr double, ptr %a, i64 %i
  %b.i = getelementptr double, ptr %b, i64 %i
  %as = load <4 x double>, ptr %a.i, align 8, {ELEMENT}
  %bs = load <4 x double>, ptr %b.i, align 8, {ELEMENT}
  {wide}
  %i.next = add nsw i64 %i, 4
  br label %wide.test
between:
  {reduced if sums else ""}
  br label %narrow.test
narrow.test:
  %j = phi i64 [%whole, %between], [%j.next, %narrow]
  {narrow_sum}
  %narrow.on = icmp slt i64 %j, %n
  br i1 %narrow.on, label %narrow, label %end
narrow:
  %a.j = getelementptr double, ptr %a, i64 %j
  %b.j = getelementptr double, ptr %b, i64 %j
  %a1 = load double, ptr %a.j, {ELEMENT}
  %b1 = load double, ptr %b.j, {ELEMENT}
  {narrow}
  %j.next = add nsw i64 %j, 1
  br label %narrow.test
end:"""


_ADD_SCALED = _loops(
    f"""%ws = call <4 x double> @llvm.fmuladd.v4f64(<4 x double> %factors, <4 x double> %bs, <4 x double> %as)
  store <4 x double> %ws, ptr %a.i, align 8, {ELEMENT}""",
    f"""%w = call double @llvm.fmuladd.f64(double %factor, double %b1, double %a1)
  store double %w, ptr %a.j, {ELEMENT}""",
)
_DOT = _loops(
    "%more = call <4 x double> @llvm.fmuladd.v4f64(<4 x double> %as, <4 x double> %bs, <4 x double> %sums)",
    "%next = call double @llvm.fmuladd.f64(double %a1, double %b1, double %sum)",
    sums=True,
)
_FILL = _loops(
    f"store <4 x double> %factors, ptr %a.i, align 8, {ELEMENT}", f"store double %factor, ptr %a.j, {ELEMENT}"
)
_COPY = _loops(
    f"store <4 x double> %bs, ptr %a.i, align 8, {ELEMENT}", f"store double %b1, ptr %a.j, {ELEMENT}"
)
_SPREAD = """%first = insertelement <4 x double> poison, double %factor, i32 0
  %factors = shufflevector <4 x double> %first, <4 x double> poison, <4 x i32> zeroinitializer"""


def _row_sum(name: str, row: str) -> str:
    """Eight values of the target at a time stay in a register while the rows are added. The last few are masked."""

    def chunk(part: str, load: str, store: str, then: str) -> str:
        return f"""
{part}:
  %{part}.at = getelementptr double, ptr %a, i64 %j
  %{part}.first = {load.format(f"%{part}.at")}
  br label %{part}.add
{part}.add:
  %{part}.k = phi i64 [0, %{part}], [%{part}.k.next, %{part}.add]
  %{part}.sum = phi <8 x double> [%{part}.first, %{part}], [%{part}.more, %{part}.add]
  {row.format(part)}
  %{part}.offset = mul nsw i64 %{part}.row, %width
  %{part}.start = getelementptr double, ptr %b, i64 %{part}.offset
  %{part}.from = getelementptr double, ptr %{part}.start, i64 %j
  %{part}.values = {load.format(f"%{part}.from")}
  %{part}.place = mul nsw i64 %{part}.k, %stride
  %{part}.factor.at = getelementptr double, ptr %factors, i64 %{part}.place
  %{part}.factor = load double, ptr %{part}.factor.at, {ELEMENT}
  %{part}.one = insertelement <8 x double> poison, double %{part}.factor, i32 0
  %{part}.all = shufflevector <8 x double> %{part}.one, <8 x double> poison, <8 x i32> zeroinitializer
  %{part}.more = call <8 x double> @llvm.fmuladd.v8f64(
    <8 x double> %{part}.all, <8 x double> %{part}.values, <8 x double> %{part}.sum)
  %{part}.k.next = add nsw i64 %{part}.k, 1
  %{part}.on = icmp slt i64 %{part}.k.next, %count
  br i1 %{part}.on, label %{part}.add, label %{part}.done
{part}.done:
  {store.format(f"%{part}.more", f"%{part}.at")}
  br label %{then}"""

    whole = chunk(
        "whole",
        f"load <8 x double>, ptr {{}}, align 8, {ELEMENT}",
        f"store <8 x double> {{}}, ptr {{}}, align 8, {ELEMENT}",
        "test",
    )
    rest = chunk(
        "rest",
        "call <8 x double> @llvm.masked.load.v8f64.p0(ptr {}, i32 8, <8 x i1> %mask, <8 x double> zeroinitializer)",
        "call void @llvm.masked.store.v8f64.p0(<8 x double> {}, ptr {}, i32 8, <8 x i1> %mask)",
        "end",
    )
    return f"""
define internal void @{name}(
  ptr %a, i64 %n, ptr %b, i64 %width, ptr %factors, i64 %stride, ptr %chosen, i64 %count) alwaysinline {{
start:
  %any = icmp sgt i64 %count, 0
  br i1 %any, label %test, label %end
test:
  %j = phi i64 [0, %start], [%j.next, %whole.done]
  %j.next = add nsw i64 %j, 8
  %fits = icmp sle i64 %j.next, %n
  br i1 %fits, label %whole, label %last{whole}
last:
  %left = sub nsw i64 %n, %j
  %left.one = insertelement <8 x i64> poison, i64 %left, i32 0
  %left.all = shufflevector <8 x i64> %left.one, <8 x i64> poison, <8 x i32> zeroinitializer
  %mask = icmp sgt <8 x i64> %left.all, <i64 0, i64 1, i64 2, i64 3, i64 4, i64 5, i64 6, i64 7>
  %some = icmp sgt i64 %left, 0
  br i1 %some, label %rest, label %end{rest}
end:
  ret void
}}"""


_ADD_ROWS = _row_sum("add.rows", "%{0}.row = add i64 %{0}.k, 0")
_ADD_CHOSEN_ROWS = _row_sum(
    "add.chosen.rows",
    f"%{{0}}.choice = getelementptr i64, ptr %chosen, i64 %{{0}}.k\n%{{0}}.row = load i64, ptr %{{0}}.choice, {FIELD}",
)


def _tile() -> str:
    """Each row of the tile stays in a register. Rows past the last repeat it, and columns past the last are masked."""
    load = "call <8 x double> @llvm.masked.load.v8f64.p0(ptr {}, i32 8, <8 x i1> %mask, <8 x double> zeroinitializer)"

    def each_row(lines: str) -> str:
        return "\n  ".join(lines.replace("#", str(row)) for row in range(TILE_ROWS))

    first = each_row(f"""%within.# = icmp slt i64 #, %rows
  %row.# = select i1 %within.#, i64 #, i64 %last
  %offset.# = mul nsw i64 %row.#, %a.width
  %at.# = getelementptr double, ptr %a, i64 %offset.#
  %first.# = {load.format("%at.#")}""")
    more = each_row(f"""%factor.at.# = getelementptr double, ptr %factors, i64 %row.#
  %factor.# = load double, ptr %factor.at.#, {ELEMENT}
  %one.# = insertelement <8 x double> poison, double %factor.#, i32 0
  %all.# = shufflevector <8 x double> %one.#, <8 x double> poison, <8 x i32> zeroinitializer
  %more.# = call <8 x double> @llvm.fmuladd.v8f64(<8 x double> %all.#, <8 x double> %values, <8 x double> %sum.#)""")
    return f"""
define internal void @add.tile(
  ptr %a, i64 %a.width, ptr %left, i64 %left.width, ptr %right, i64 %right.width,
  i64 %rows, i64 %columns, i64 %count) alwaysinline {{
start:
  %last = sub nsw i64 %rows, 1
  %columns.one = insertelement <8 x i64> poison, i64 %columns, i32 0
  %columns.all = shufflevector <8 x i64> %columns.one, <8 x i64> poison, <8 x i32> zeroinitializer
  %mask = icmp sgt <8 x i64> %columns.all, <i64 0, i64 1, i64 2, i64 3, i64 4, i64 5, i64 6, i64 7>
  {first}
  %any = icmp sgt i64 %count, 0
  br i1 %any, label %add, label %end
add:
  %k = phi i64 [0, %start], [%k.next, %add]
  %factors = phi ptr [%left, %start], [%factors.next, %add]
  %from = phi ptr [%right, %start], [%from.next, %add]
  {each_row("%sum.# = phi <8 x double> [%first.#, %start], [%more.#, %add]")}
  %values = {load.format("%from")}
  {more}
  %factors.next = getelementptr double, ptr %factors, i64 %left.width
  %from.next = getelementptr double, ptr %from, i64 %right.width
  %k.next = add nsw i64 %k, 1
  %on = icmp slt i64 %k.next, %count
  br i1 %on, label %add, label %done
done:
  {each_row("call void @llvm.masked.store.v8f64.p0(<8 x double> %more.#, ptr %at.#, i32 8, <8 x i1> %mask)")}
  br label %end
end:
  ret void
}}"""


# A call to the system's allocator costs as much as a step of a small model, so requests up to this size share blocks.
_SMALL_BYTES, _SHARED_BYTES = 2**11, 2**14
# On Linux a large block asks for huge pages, as NumPy's do. Filling it by small ones can take longer than the solve.
_LARGE_BYTES = 2**22
_HUGE_PAGES = (
    f"""
declare i32 @madvise(ptr, i64, i32)
define internal void @advise(i64 %address, i64 %size) alwaysinline {{
  %large = icmp sge i64 %size, {_LARGE_BYTES}
  br i1 %large, label %ask, label %end
ask:
  %first = and i64 %address, -{mmap.PAGESIZE}
  %page = inttoptr i64 %first to ptr
  call i32 @madvise(ptr %page, i64 %size, i32 {mmap.MADV_HUGEPAGE})
  br label %end
end:
  ret void
}}"""
    if hasattr(mmap, "MADV_HUGEPAGE")
    else "define internal void @advise(i64 %address, i64 %size) alwaysinline { ret void }"
)

PRELUDE = f"""
!0 = !{{!"memory"}}
!1 = !{{!"element", !0}}
!2 = !{{!"field", !0}}
!3 = !{{!1, !1, i64 0}}
!4 = !{{!2, !2, i64 0}}
@no.memory = private constant [22 x i8] c"hmpmas: out of memory\\00"

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyObject_CallNoArgs(ptr)
declare ptr @PyErr_Occurred()
declare void @Py_DecRef(ptr)
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare void @Py_FatalError(ptr) noreturn
declare double @llvm.fmuladd.f64(double, double, double)
declare <4 x double> @llvm.fmuladd.v4f64(<4 x double>, <4 x double>, <4 x double>)
declare double @llvm.vector.reduce.fadd.v4f64(double, <4 x double>)
declare <8 x double> @llvm.fmuladd.v8f64(<8 x double>, <8 x double>, <8 x double>)
declare <8 x double> @llvm.masked.load.v8f64.p0(ptr, i32, <8 x i1>, <8 x double>)
declare void @llvm.masked.store.v8f64.p0(<8 x double>, ptr, i32, <8 x i1>)
declare double @llvm.sqrt.f64(double)
declare double @llvm.log.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.ceil.f64(double)
declare double @llvm.pow.f64(double, double)
declare i64 @llvm.fptosi.sat.i64.f64(double)

define internal void @require(i1 %holds, ptr %message) alwaysinline {{
  br i1 %holds, label %fine, label %broken
broken:
  call void @Py_FatalError(ptr %message)
  unreachable
fine:
  ret void
}}

{_HUGE_PAGES}

; Small requests share a block, and each starts on a cache line.
define internal ptr @allocate(ptr %arena, i64 %bytes) noinline {{
start:
  %padded = add i64 %bytes, 63
  %lines = and i64 %padded, -64
  %empty = icmp eq i64 %lines, 0
  %size = select i1 %empty, i64 64, i64 %lines
  %small = icmp ule i64 %size, {_SMALL_BYTES}
  br i1 %small, label %share, label %own
own:
  %whole = call ptr @new.block(ptr %arena, i64 %bytes)
  ret ptr %whole
share:
  %spare.at = getelementptr i64, ptr %arena, i64 1
  %left.at = getelementptr i64, ptr %arena, i64 2
  %spare = load ptr, ptr %spare.at
  %left = load i64, ptr %left.at
  %fits = icmp ule i64 %size, %left
  br i1 %fits, label %take, label %grow
grow:
  %fresh = call ptr @new.block(ptr %arena, i64 {_SHARED_BYTES})
  br label %take
take:
  %room = phi ptr [%spare, %share], [%fresh, %grow]
  %had = phi i64 [%left, %share], [{_SHARED_BYTES}, %grow]
  %rest = getelementptr i8, ptr %room, i64 %size
  %still = sub i64 %had, %size
  store ptr %rest, ptr %spare.at
  store i64 %still, ptr %left.at
  ret ptr %room
}}

; Each block starts with the address of the one before it. Its room starts on a cache line.
define internal ptr @new.block(ptr %arena, i64 %bytes) noinline {{
  %size = add i64 %bytes, 72
  %block = call ptr @calloc(i64 %size, i64 1)
  %given = icmp ne ptr %block, null
  call void @require(i1 %given, ptr @no.memory)
  %last = load ptr, ptr %arena
  store ptr %last, ptr %block
  store ptr %block, ptr %arena
  %address = ptrtoint ptr %block to i64
  call void @advise(i64 %address, i64 %size)
  %beyond = add i64 %address, 71
  %line = and i64 %beyond, -64
  %skip = sub i64 %line, %address
  %room = getelementptr i8, ptr %block, i64 %skip
  ret ptr %room
}}

define internal void @release.all(ptr %arena) noinline {{
  %left.at = getelementptr i64, ptr %arena, i64 2
  store i64 0, ptr %left.at
  br label %test
test:
  %block = load ptr, ptr %arena
  %done = icmp eq ptr %block, null
  br i1 %done, label %end, label %free
free:
  %before = load ptr, ptr %block
  store ptr %before, ptr %arena
  call void @free(ptr %block)
  br label %test
end:
  ret void
}}

define internal i1 @call.python(i64 %address) noinline {{
start:
  %function = inttoptr i64 %address to ptr
  %state = call i32 @PyGILState_Ensure()
  %raised = call ptr @PyErr_Occurred()
  %clear = icmp eq ptr %raised, null
  br i1 %clear, label %ask, label %end
ask:
  %answer = call ptr @PyObject_CallNoArgs(ptr %function)
  call void @Py_DecRef(ptr %answer)
  %answered = icmp ne ptr %answer, null
  br label %end
end:
  %fine = phi i1 [false, %start], [%answered, %ask]
  call void @PyGILState_Release(i32 %state)
  ret i1 %fine
}}

; Python rounds a quotient down and LLVM toward 0. They differ where the remainder and the divisor differ in sign.
define internal i1 @rounded.up(i64 %a, i64 %b) alwaysinline {{
  %rest = srem i64 %a, %b
  %inexact = icmp ne i64 %rest, 0
  %signs = xor i64 %rest, %b
  %unlike = icmp slt i64 %signs, 0
  %up = and i1 %inexact, %unlike
  ret i1 %up
}}

define internal i64 @floor.quotient(i64 %a, i64 %b) alwaysinline {{
  %up = call i1 @rounded.up(i64 %a, i64 %b)
  %excess = zext i1 %up to i64
  %quotient = sdiv i64 %a, %b
  %floor = sub nsw i64 %quotient, %excess
  ret i64 %floor
}}

define internal i64 @floor.remainder(i64 %a, i64 %b) alwaysinline {{
  %up = call i1 @rounded.up(i64 %a, i64 %b)
  %lack = select i1 %up, i64 %b, i64 0
  %rest = srem i64 %a, %b
  %floor = add nsw i64 %rest, %lack
  ret i64 %floor
}}

; False if writing `a` from its start would change values of `b` before they are read.
define internal i1 @reads.first(ptr %a, ptr %b, i64 %n) alwaysinline {{
  %end = getelementptr double, ptr %b, i64 %n
  %before = icmp ule ptr %a, %b
  %after = icmp uge ptr %a, %end
  %fine = or i1 %before, %after
  ret i1 %fine
}}

define internal void @add.scaled(ptr %a, double %factor, ptr %b, i64 %n) alwaysinline {{
start:
  {_SPREAD}{_ADD_SCALED}
  ret void
}}

define internal double @dot.product(ptr %a, ptr %b, i64 %n) alwaysinline {{
start:{_DOT}
  ret double %sum
}}

define internal void @fill.values(ptr %a, double %factor, ptr %b, i64 %n) alwaysinline {{
start:
  {_SPREAD}{_FILL}
  ret void
}}

{_ADD_ROWS}
{_ADD_CHOSEN_ROWS}
{_tile()}

define internal void @copy.values(ptr %a, ptr %b, i64 %n) alwaysinline {{
start:{_COPY}
  ret void
}}
"""
