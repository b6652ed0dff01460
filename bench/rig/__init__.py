"""A bench's instruments by role, and the samples that they give."""
