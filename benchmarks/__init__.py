"""Speed, memory and long-run accuracy. Run each from the checkout: python -m benchmarks.speed"""
