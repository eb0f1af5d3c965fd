"""The measurements behind docs/results.md and docs/performance.md. They are not part of the installed package."""
