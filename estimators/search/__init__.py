"""What the methods share: counts, scales, loops and optimality conditions."""
