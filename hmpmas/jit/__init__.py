"""Machine code from annotated Python, through LLVM. It knows nothing of optimal control."""
