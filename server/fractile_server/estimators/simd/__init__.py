"""A small language of vector arithmetic that emits LLVM instructions."""
