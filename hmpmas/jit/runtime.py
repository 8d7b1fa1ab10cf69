"""The built-in functions of `language.py` that are written in LLVM's own language."""

from __future__ import annotations

VECTOR, MATRIX = "{ptr, i64}", "{ptr, i64, i64}"
# Tell LLVM that a store to an array changes no field of a struct, so that loops need not read fields again.
ELEMENT, FIELD = "!tbaa !3", "!tbaa !4"
PYTHON_FUNCTIONS = ("PyGILState_Ensure", "PyGILState_Release", "PyObject_CallNoArgs", "Py_DecRef")
PYTHON_FUNCTIONS += ("PyEval_SaveThread", "PyEval_RestoreThread", "Py_FatalError")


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
_COPY = _loops(f"store <4 x double> %bs, ptr %a.i, align 8, {ELEMENT}", f"store double %b1, ptr %a.j, {ELEMENT}")
_SPREAD = """%first = insertelement <4 x double> poison, double %factor, i32 0
  %factors = shufflevector <4 x double> %first, <4 x double> poison, <4 x i32> zeroinitializer"""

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
declare void @Py_DecRef(ptr)
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare void @Py_FatalError(ptr) noreturn
declare double @llvm.fmuladd.f64(double, double, double)
declare <4 x double> @llvm.fmuladd.v4f64(<4 x double>, <4 x double>, <4 x double>)
declare double @llvm.vector.reduce.fadd.v4f64(double, <4 x double>)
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

; Each block starts with the address of the one before it.
define internal ptr @allocate(ptr %arena, i64 %bytes) noinline {{
  %size = add i64 %bytes, 16
  %block = call ptr @calloc(i64 %size, i64 1)
  %given = icmp ne ptr %block, null
  call void @require(i1 %given, ptr @no.memory)
  %last = load ptr, ptr %arena
  store ptr %last, ptr %block
  store ptr %block, ptr %arena
  %room = getelementptr i8, ptr %block, i64 16
  ret ptr %room
}}

define internal void @release.all(ptr %arena) noinline {{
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
  %function = inttoptr i64 %address to ptr
  %state = call i32 @PyGILState_Ensure()
  %answer = call ptr @PyObject_CallNoArgs(ptr %function)
  call void @Py_DecRef(ptr %answer)
  call void @PyGILState_Release(i32 %state)
  %fine = icmp ne ptr %answer, null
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

define internal void @copy.values(ptr %a, ptr %b, i64 %n) alwaysinline {{
start:{_COPY}
  ret void
}}
"""
