"""Every hour: listen, observe, reschedule and bid."""
