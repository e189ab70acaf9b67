"""The figures of docs/development/validation.md: ``python -m benchmarks.speed``."""
