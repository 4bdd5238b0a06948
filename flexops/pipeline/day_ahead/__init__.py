"""The day before: the inputs, the plan, and its offers."""
