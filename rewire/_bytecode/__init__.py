"""The only place that knows opcodes and interpreter versions."""
