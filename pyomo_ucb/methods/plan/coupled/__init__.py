"""The strategies for a task with constraints across scenarios."""
