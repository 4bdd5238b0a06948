"""The link to the hardware: measured state in, set-points out."""
