"""What is offered to a balancing service provider (BSP), and how it gets there exactly once."""
