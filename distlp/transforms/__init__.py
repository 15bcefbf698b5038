"""From one problem to another whose solution helps to solve it."""
