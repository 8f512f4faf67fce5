"""The loop that every iterative scheme shares: its state, step, driver, starts and pruning."""
