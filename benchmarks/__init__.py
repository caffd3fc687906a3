"""Speed, memory and long-run accuracy. docs/performance.md says how to run each."""
